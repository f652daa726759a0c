"""How code is compiled and run: eagerly, under `jit`, in batches and on meshes."""
