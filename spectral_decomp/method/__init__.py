"""The science, on plain arrays in channels and noise units.

Section numbers refer to Riener et al. (2019, A&A 628, A78), "the paper".
"""
