"""RGF+RDA in the basis of the lead's Bloch modes."""
