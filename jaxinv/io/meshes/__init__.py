"""Triangle meshes (OBJ, PLY) and tensor meshes (UBC-GIF, VTK)."""
