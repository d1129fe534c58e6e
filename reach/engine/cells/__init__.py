"""The paper's method: split cells until their graph settles the property."""
