"""What real photos need and the paper's method does not: exposure, poses, planarity and the robust loss."""
