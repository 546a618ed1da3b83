"""The linear map from a model on a mesh to data."""
