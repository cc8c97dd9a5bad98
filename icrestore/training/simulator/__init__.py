"""Damaged pictures with their truths, made in batches on the device that trains.

`stock` holds clean scenes; `sources` and `cameras` give them noise; `compression` and `handling`
do what befalls a picture afterwards; and `mixture` says how often each happens.
"""
