"""`TwoStage` at many settings for the price of a few.

H, g and max_period reach stage two only through the estimated periods. So a run's stage one is
done once, its peaks are searched once for each g, and each distinct estimate plays one tournament.
The stages are separate programs, of which only the search is compiled anew for each n.
"""
