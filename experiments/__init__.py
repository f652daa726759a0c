"""Studies that use only gsopt's public interface. Run one with `python -m experiments.<path>`."""
