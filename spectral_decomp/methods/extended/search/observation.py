"""How kernels call the methods of `pixel`, or of `joint_pixel` in their place."""

from ....jit import dispatched

load = dispatched("load")
pixel_at = dispatched("pixel")
fill_residual = dispatched("fill_residual")
fill_target = dispatched("fill_target")
evaluate = dispatched("evaluate")
normal_equations = dispatched("normal_equations")
allows = dispatched("allows")
power = dispatched("power")
find_peaks = dispatched("find_peaks")
start_line = dispatched("start_line")
projection = dispatched("projection")
distortion = dispatched("distortion")
