"""One picture from several vehicles' tracks, finds, bearings and searched ground.

Each vehicle's errors are its own, so their latest estimates are independent, and fusing those counts nothing twice.
"""
