"""GaussPy+ (Riener et al. 2019, A&A 628, A78), "the paper", a section to a file.

3.1.1 noise; 3.1.2 and 3.1.3 intervals; 3.1.4 training; 2 guesses; 3.2.1 checks, peaks and quality;
3.2.2 shapes and criteria; 3.2.3 improve; 3.3.1 phase1; 3.3.2 phase2. `recipe` puts them in order.
"""
