"""Sources of uniforms, transforms to normals, and constructions of Brownian paths."""
