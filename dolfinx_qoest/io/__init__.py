"""Files: meshes in, ParaView out."""
