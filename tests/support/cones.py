"""Precessing templates, and scenes with their signals."""

import lal
import lalsimulation
import numpy as np

from grbcoh_jobs.bank.templates import make_bank, tilted
from support.scenes import Scene

# Masses, and the black hole's spin along the orbit's axis and across it. The last one's orbit runs against its spin.
CONES = {"narrow": (6, 1.4, 0.3, 0.7), "wide": (12, 1.4, 0.1, 0.85), "reversed": (16, 1.3, -0.8, 0.45)}


def template_of(mass1, mass2, along, across):
    return tilted(make_bank(mass1, mass2, along, f_lower_hz=30, approximant="IMRPhenomXAS"), across)


def scene_with(cone, snr, from_face_on_deg, seed=None, model="IMRPhenomTP", ifos=("H1", "L1", "V1")):
    mass1, mass2, along, across = cone
    inclination, *spins = lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
        *(np.radians(from_face_on_deg), 1.0, np.arctan2(across, along), 0, 0, np.hypot(along, across), 0),
        *(mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI, 27, 0.7),
    )
    scene = Scene(ifos, 64, "O3", seed, f_low_hz=30)
    scene.inject(snr, masses=(mass1, mass2), inclination=inclination, spin1=spins[:3], approximant=model)
    return scene
