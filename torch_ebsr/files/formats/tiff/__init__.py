"""TIFF, with the conventions of ImageJ, OME and GeoTIFF, through tifffile."""
