"""The picture formats that are made of ISO's boxes: AVIF, HEIC, JPEG 2000 and JPEG XL."""
