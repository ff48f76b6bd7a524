"""Chen, Wang and Wang, "Learning and Optimization with Seasonal Patterns" (arXiv 2005.08088).

Read the modules in this order, which is the paper's. Lines and equations are numbered as in its
version of August 2021, and step t is its epoch t + 1.

    parameters              n, g and H: Algorithm 1, line 2, and equation (7)
    periodogram             line 8
    threshold               line 10
    peak_search             Algorithm 1, as one function and as `PeakSearch`
    frequencies, sharing    its index arithmetic, and how a sweep over H shares a search
    tournament              Algorithm 2, and `Tournament`
    bounds                  Theorems 1 to 3, and Table 1
    assumptions             Assumptions 1 to 4
    sequential_elimination  Algorithm 3, from the last appendix

Lines 3 to 6 of Algorithm 1, which pull each arm n times, are the opening of any `QuotaPolicy`.
"""
