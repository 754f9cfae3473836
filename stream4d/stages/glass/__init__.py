"""Amorphous specimens: one pass over the halos, then strain, RDF and FEM from it."""
