"""From a field's density to a mesh, and the distance between two meshes."""
