"""What a job will cost in time, memory and disk, from formulas alone, so that a job of any size is judged at once.

Operations are counted at the rate of a matrix product. The factors for what runs more slowly were fitted to the runs
in docs/performance.md. They steer the choice of a method and the warnings, and never a result.
"""
