"""Every table and figure of the four papers. Run it again to resume.

Each job writes to a folder of its own. A sweep resumes at the trial where it stopped, and any other
job at its start.
"""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path

SWEEPS = [
    "jiang_fig2_fig3",
    "jiang_fig4a",
    "xue_fig1",
    "xue_fig2a",
    "xue_fig2b",
    "xue_fig2c",
    "xue_fig3",
    "xue_fig4",
    "li_fig1",
    "jiang_fig4b",
    "jiang_fig4b_hiwt",
]
#: Sweeps that would take hours whole. By job: its config, its trials, and its one solver if any.
SHORTENED = {
    "jiang_fig4b": ("jiang_fig4b", 5, None),
    "jiang_fig4b_hiwt": ("jiang_fig4b", 20, "HIWT"),
}
CONFIGS = Path(__file__).parents[2] / "configs"
#: By job: a module of this package, and its arguments.
STUDIES = {
    "jiang_homotopy": "jiang_homotopy",
    "jiang_mri": "jiang_mri --data DATA",
    "jiang_classification": "jiang_classification --data DATA",
    "jiang_fig7": "jiang_logistic figure7 --trials 20",
    "jiang_table3": "jiang_logistic table3 --data DATA",
    "jiang_eeg": "jiang_eeg --data DATA",
    "xue_table2": "xue table2 figures5and6 --trials 1000",
    "xue_table3": "xue table3 --trials 20",
    "xue_table4": "xue table4 --trials 20",
    "nie_tables1to3": "nie table1 tables2and3",
    "nie_tables4and5": "nie table4 table5",
    "nie_size2": "nie table1 tables2and3 --size 4 --rivals 0",
    "nie_ir_size2": "nie tables2and3 --size 4 --instances 20 --gir 0",
    "nie_size3": "nie table1 tables2and3 --size 6 --instances 20 --rivals 0",
    "nie_size4": "nie table1 tables2and3 --size 8 --instances 20 --gir 1 --rivals 0",
    "nie_size5": "nie table1 tables2and3 --size 10 --instances 20 --gir 1 --rivals 0",
    "nie_cauchy": "nie tables2and3 --size 1 --noise Cauchy --rivals 0",
    "nie_largest": "nie largest",
    "nie_robust": "nie robust",
    "li_fig2": "li figure2",
    "li_fig3_fig4": "li figure3 figure4",
    "li_table1": "li table1 --data DATA",
}


def config_for(job: str, out: Path) -> str:
    """The name of the bundled config, or the path of a shortened copy."""
    if job not in SHORTENED:
        return job
    config, trials, solver = SHORTENED[job]
    head, *methods = (CONFIGS / f"{config}.toml").read_text().split("[[method]]")
    head = re.sub(r"(?m)^trials = \d+", f"trials = {trials}", head)
    kept = [method for method in methods if solver is None or f'solver = "{solver}"' in method]
    copy = out / f"{job}.toml"
    out.mkdir(parents=True, exist_ok=True)
    copy.write_text("[[method]]".join([head, *kept]))
    return str(copy)


def command(job: str, out: Path, data: Path | None) -> list[str]:
    if job in SWEEPS:
        return ["gsopt", "sweep", config_for(job, out), "--quiet"]
    module, *words = STUDIES[job].split()
    return [f"{__package__}.{module}", *(str(data) if w == "DATA" else w for w in words)]


def finish(job: str, out: Path, data: Path | None) -> bool:
    """Run the job unless it has ended before. Returns whether it has ended."""
    stamp = out / f"{job}.done"
    if stamp.exists():
        return True
    if data is None and "DATA" in STUDIES.get(job, ""):
        print(f"{job} needs --data", file=sys.stderr)
        return False
    print(f"\n# {job}", flush=True)
    start = time.perf_counter()
    words = [sys.executable, "-m", *command(job, out, data), "--out", str(out / job)]
    if subprocess.run(words).returncode:
        return False
    stamp.write_text(f"{time.perf_counter() - start:.0f} seconds in its last run\n")
    return True


def main(arguments: list[str] | None = None) -> None:
    jobs = [*STUDIES, *SWEEPS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("starts", nargs="*", help="run only the jobs whose names start with these")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results/papers"))
    options = parser.parse_args(arguments)
    for start in options.starts:
        if not any(job.startswith(start) for job in jobs):
            parser.error(f"no job starts with {start}; there are {', '.join(jobs)}")
    chosen = [job for job in jobs if job.startswith(tuple(options.starts) or "")]
    left = [job for job in chosen if not finish(job, options.out, options.data)]
    if left:
        sys.exit(f"not finished: {', '.join(left)}")


if __name__ == "__main__":
    main()
