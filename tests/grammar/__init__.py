"""A generator of models, data and queries, judged by SciPy and by invariances.

It uses only public names, so it runs on any release.
"""
