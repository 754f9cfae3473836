"""Frames to products, for live, offline and Dask alike: plan, survey, operators, executors."""
