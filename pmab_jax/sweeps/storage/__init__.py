"""A sweep's folder: its manifest, its files of rows, and folders of earlier versions."""
