"""Metrics, pictures, videos and meshes."""
