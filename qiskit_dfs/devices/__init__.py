"""The search for the best code on a device, by the error of the whole experiment.

Start reading at `search.find_device_code`. `chip` lists the places for an encoder, with their
noise, `round_trip` is the figure to be lowered at one place, and `tuning` lowers it.
"""
