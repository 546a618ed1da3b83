"""Triangle meshes, on which the layer has one density for each face."""
