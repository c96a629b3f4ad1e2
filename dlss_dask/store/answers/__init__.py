"""The log of answers (training labels) and of validation samples, and its replay."""
