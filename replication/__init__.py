"""The paper's studies and our own. ``python -m replication`` runs them and updates the manual.

``paper_table1.csv`` and ``paper_table2.csv`` hold the figures of Yu, Zhang and Liang (arXiv 2412.09804).
Every study takes its number of replications, so that the tests can run a small one.
"""
