"""Whether a scan agrees with its model once it has been corrected, judged from the finished fit.

Each check yields a text for each doubt. Its limits lie above what sound scans show, and below what
spoils an image or its error bars.
"""
