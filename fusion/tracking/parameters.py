"""Every number that shapes the tracker's judgement, each with its measurement or source.

"Off" is what `make bench ARGS=ablation` loses in identity F1 with that mechanism switched off. Its sets are real
detections of cars and pedestrians (KITTI) and of people (PETS), and simulated crowds. The values were chosen with the
same sets in view, and what is said of other values is from single trials made then. "Assumed" marks a value that no
measurement has tested. Scores are log odds.
"""

import math

# Motion. Triples are by model: stationary, steady, manoeuvring.
AGILITY_PER_S = (0.0, 0.003, 0.1)
"""Acceleration noise over squared speed. In a second, a walker's speed changes by 0.14 or 0.9 m/s, and a car's by up to
1.6. KITTI's walkers stray 0.2 m from a straight line in a second, and one in a hundred 1.2 m. Off: 0.023 on
pedestrians and 0.025 on PETS."""
LEAST_SPEED_MPS = 2.5  # added in quadrature, so that what stands can start. 1.5 and 5 each lose 0.01 on PETS
SLOW_FRAME_MPS2 = 10.0  # or this times the step, so that a car which pulls away between slow frames is followed
TOP_SPEED_MPS = (0.0, 2.5, 5.0)
"""Beyond these the noise stays as it is, but for slow frames. With 20 for the last, a car's long curve is taken for
a steady course over a wrong height, and only 63 % of its reports are inside their bounds. 6 and 7 lose 0.004 and
0.006 on cars."""
SWITCHES_PER_S = ((0.0, 0.001, 0.001), (0.015, 0.0, 0.045), (0.01, 0.1, 0.0))
"""From row to column: an object stands for minutes, keeps a course for 17 s and manoeuvres for 9. With ten times the
rate of setting off, points in the Skydio's photographs take each other's sightings."""
SETTING_OFF_PER_S, MOVED = 0.04, 0.001
"""That rate for a track that is on foot, or whose chance of standing has been under the second. Off: 0.005 in
crowds."""
MIXING_S = 0.25  # the models are mixed this often; 0.15 scores the same and costs more
FIRST_MODE_PROBABILITIES = (0.4, 0.25, 0.35)  # assumed; a few frames overrule them
FIRST_SPEED_MPS = (0.0, 1.5, 15.0)  # one sigma on each axis: a walker; and twice the last is a car on a motorway
ON_FOOT = frozenset(("person", "people", "pedestrian", "human", "man", "woman", "child", "hiker", "walker", "swimmer"))
"""Labels of what may set off at any moment. They do not limit its speed: a person may be in a boat. Off: 0.003 in
labelled crowds, and nothing on KITTI."""
TRIANGULATED_MODE_PROBABILITIES = (0.97, 0.02, 0.01)  # triangulation has already tested that it stands
CLIMB = 0.05  # the vertical share of those variances: a slope of 1 in 4.5
GROUND_S = (math.inf, 60.0, 15.0)  # how long the ground's error lasts: the time to cross a few cells of 30 m
LEAP_MPS2, LEAP_SIGMAS, LEAP_FRAMES, LEAP_VARIANCES = 5.0, 3.0, 20.0, 40.0
"""The vehicle's position has leapt if that needs half a g, so many times its usual acceleration over so many frames,
and so many times its drift's variance. KITTI's needs up to 18 m/s², through its time stamps. Off: 0.026 on
pedestrians, all from one leap."""
LEAP_DOUBT = 0.35  # of a leap, one sigma: if the vehicle really swerved so, the tracks are three sigmas off

# Measurements.
LEAST_NOISE_M = 0.02  # no object is a point, and it keeps the innovation's covariance invertible
APART_M = 0.3  # between cameras; PETS's are up to 0.75 m out of register. 0.45 loses 0.04. Off: 0.055
OUTLIERS, OUTLIER_VARIANCES = 0.02, 15.0
"""The share of sightings with so much more variance. In KITTI and PETS the worst hundredth are 3 to 10 times as far off
as the median. Off: 0.009 on cars and 0.041 on PETS."""
SMOOTHING_S, NEW_VIEW_RAD = 4.0, 0.3  # of a line of sight: tens of frames but little of an orbit; a slew starts it anew
LASER_RULES_S = 20.0  # assumed; for this long after a range, bearings update a track rather than triangulation
RANGE_LIFE_S, TRIANGULATION_LIFE_S = 60.0, 10.0  # assumed; beyond these a range is too stale for bearings to sustain

# Association.
CLOSE, GATE = 9.0, 25.0  # squared Mahalanobis distances that hold 97 % and 99.998 % of true pairs
NAMED_GATE, SAME_ID = 150.0, 12.0  # a detector's id outweighs any fit but an impossible one
OTHER_ID, OTHER_LABEL = -3.0, -4.0  # assumed: detectors change an id one time in 20, and a label one in 50
USUAL_GROWTH = 1.5  # assumed; a box whose height changes more between frames is hidden in part, or another object's
SEEN, HIDING_FRAMES = 0.9, 4.0
"""The chance of a sighting in the next frame, which halves after so many misses. KITTI's detector sees 95 % of cars and
83 % of pedestrians, and PETS's 97 %. Off: 0.005 on cars and 0.019 on pedestrians."""
CLUTTER_DEPTH_M = 40.0  # false ranges scatter over the depth of a scene; KITTI's lie from 10 to 50 m
SMEAR = 12.0  # navigation noise scatters clutter over six sigmas either way, however narrow the view
FIRST_NEWCOMERS, LEAST_NEWCOMERS, NEWCOMER_FRAMES = 0.5, 0.05, 33.0
"""Unmatched sightings a frame, and the frames over which that is learned. KITTI has 0.1 to 1.4, and PETS 0.25."""
AFFINITY = 0.5  # the weight of a sighting's confidence in whose it is. Off: 0.004 on cars and 0.036 on PETS
COMMON_SHIFT_PAIRS = 3  # the fewest that show a frame's own navigation error. Off: 0.017 with white errors
CLOSE_CALL, REVIEW_S, SWAPPED = 3.0, 1.5, 3.0
"""A rival within the first score is a close call, is reviewed after so long, and has swapped if the velocities say so
by the last. A call of 5 or a verdict of 1 makes false swaps in crowds. Off: 0.020 on PETS, and 0.003 where movers
pass what stands."""
COURSE_S = 12.0  # in that review, the mean time to a manoeuvre: between the rates of `SWITCHES_PER_S` and PETS's turns

# Existence.
CONFIRM, SHOW = 0.85, 0.5  # to be published first, and to stay so. 0.75 scores the same with 10 more false tracks
NO_CLUTTER = 0.95  # a stray is soon forgotten, so publishing waits until that is this sure. Off: 4 more false tracks
SETTLED, TOP_FIT = 6.0, 30.0  # beyond the first a track is not judged again; at the second clutter is ruled out
FIRST_ORIGINS, FIRST_UNGRADED_GHOSTS = (0.5, 0.25, 1.0), 0.015
"""Pseudo-counts of tracks that were real, ghosts and clutter. KITTI's end near 1 : 1 : 3. A detector that grades
nothing has already thrown out its doubtful sightings."""
MEMORY_TRACKS = 200.0  # assumed; a detector changes with the light and the scene
HIT, MISS, FLICKERS = math.log((5 / 6) / (2 / 3)), math.log((1 / 6) / (1 / 3)), 2
"""KITTI's ghosts are seen again two times in three, and real objects five in six. More misses in a row than the last
are an occlusion. Off: 0.009 to 0.018, and 30 more false tracks."""
MOST_FLICKERS = 5  # that count in all. Few of KITTI's ghosts last 3 s, so what flickers longer is believed in the end
GHOST_FRAME_S, MOST_HITS = 0.1, 4.0  # a slower frame than KITTI's counts as the root of so many of those, up to this
TRIANGULATED_FIT, DISPUTED_FIT = 10.0, 1.0  # the one has been seen in many frames; the other must come for some
TENTATIVE_MISSES = 3  # in a row, that end an unpublished track; 6 scores the same and costs more
TENTATIVE_LIFE_S, LEAST_FRAMES = 10.0, 2.5  # so that slow frames, and an operator's clicks, still make a track
RETURN_FRAMES, LEAST_FRAME_S = 34.0, 0.1
"""The odds that an object returns are the first over the frames missed, which are counted no shorter than the second.
So a track of 3 s outlasts an occlusion of 2 s. At 20, the real sets score about 0.003 higher."""
YOUNG_HITS = 20.0  # those odds are halved for a track of so many sightings. Off: 0.005 to 0.014
FADING, EDGE, FADED_SIGMAS = 5.0, 0.05, 0.5
"""And divided by the first, if it was last seen within that share of the image from its edge, or so far below its usual
confidence. Off: 0.016 on cars and 0.019 on pedestrians."""

# Confidence.
SHIFT_SIGMAS, INDEPENDENCE, WORST_CONFIDENCE = 2.0, 0.7, -3.0
"""Page's test for figures so far above the false alarms', the worth of each beside its like neighbours, and its floor,
which some 3 s of unbroken sightings outweigh. A floor of -1.5 or -4 loses 0.008 or 0.004 on cars. Off: 0.07 to 0.09."""
PRIOR_SIGHTINGS, PRIOR_SIGMAS = 8.0, (0.3, -1.2)  # assumed: the first guess of real and false figures, from the mean
TOWARDS_EVEN = 0.5  # or where every sighting is real, the less sure half would be taken for the false alarms
LEAST_SIGMA = 0.3  # of all figures' sigma; neither class may shrink to a point
LENT_SIGHTINGS, MEMORY_SIGHTINGS = 30, 4000.0  # of one track, so that a parked car is not all it knows; and in all
FACE_VALUE_LOGIT, FACE_VALUE_MOST, FACE_VALUE_SIGHTINGS = 2.0, 2.0, 30.0
"""Until so many sightings have shown otherwise, a figure under 0.88 is suspect, by at most the second. There
KITTI's real and false ones are equally many. Off: 0.004 on KITTI, and 10 more false tracks."""
INDIFFERENT_LOGIT, INDIFFERENT_SLOPE = -1.5, 2.0  # one figure for everything counts under 0.18, below YOLO's 0.25

# Other cameras.
LOOK_MEMORY, INDEPENDENT_LOOKS = 0.8, 3.0  # the last five frames, as good as three: hiding lasts. Off: 0.12
COINCIDENCE = 0.2  # assumed: in a crowd, the chance that a camera has some sighting to spare for a false track
FIRST_COVER, MOST_COVER = 0.5, 0.9  # the share of others' objects that a camera sees; PETS's see 55 to 97 %
OWN_CLAIM = 0.5  # a doubted track's claim on its own camera's sightings, which would start another. Off: 0.009
