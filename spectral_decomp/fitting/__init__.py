"""What both methods use: batches, solvers, errors, and the loop that proposes, fits and keeps."""
