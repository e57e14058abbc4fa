"""A few published measurements of the IGM, for the manual's plots and for the tests.

The calibrated forests were fitted to these quantities. docs/citing.rst has the
full references. Errors are one standard deviation.
"""

# Redshift, mean Ly-alpha transmission, and its error.
MEAN_FLUX = {
    "Becker et al. 2013": [
        (2.45, 0.7968, 0.0089),
        (2.95, 0.6966, 0.0084),
        (3.55, 0.5325, 0.0071),
        (3.95, 0.4255, 0.0071),
        (4.45, 0.3216, 0.0094),
    ],
    # They give the depths 0.179 ± 0.015, 0.292 ± 0.020 and 0.694 ± 0.032.
    "Turner et al. 2024": [
        (2.25, 0.836, 0.013),
        (2.75, 0.747, 0.015),
        (3.75, 0.500, 0.016),
    ],
    "Bosman et al. 2022": [
        (5.0, 0.1581, 0.0089),
        (5.4, 0.0801, 0.0061),
        (5.8, 0.0172, 0.0028),
    ],
}

# Redshift, and the standard deviation of the transmission over an interval of 0.1, from
# the sightlines of Bosman et al. 2022.
SCATTER = [(5.0, 0.050), (5.4, 0.043), (5.8, 0.018)]

# By redshift: wavenumber in s/km, flux power in km/s, and its error. The first two of
# each are from Chabanier et al. 2019, and the rest from Karaçaylı et al. 2022.
POWER = {
    3: [
        (0.00163, 40.9, 0.9),
        (0.00325, 37.9, 0.6),
        (0.00994, 23.4, 1.5),
        (0.0250, 8.98, 0.43),
        (0.0396, 4.20, 0.17),
    ],
    4: [
        (0.00163, 110.6, 7.1),
        (0.00325, 86.2, 4.6),
        (0.00994, 45.9, 5.2),
        (0.0250, 24.2, 1.5),
        (0.0396, 15.1, 0.7),
    ],
}

# Redshift, proper Mpc for H0 = 70 and Om0 = 0.3, and the errors up and down.
MEAN_FREE_PATH = {
    "Lusso et al. 2018": [(2.44, 213.8, 28, 28)],
    "Fumagalli et al. 2013": [(3.0, 100, 29, 29)],
    "Gao et al. 2025": [(3.217, 66.1, 3.5, 3.5), (3.898, 35.4, 1.8, 1.8)],
    "Prochaska et al. 2009": [(3.73, 52.8, 5.7, 5.7), (4.22, 28.1, 2.9, 2.9)],
    "Worseck et al. 2014": [(4.86, 15.1, 1.8, 1.8)],
    "Zhu et al. 2023": [
        (5.31, 5.40, 1.47, 1.40),
        (5.65, 3.31, 2.74, 1.34),
        (5.93, 0.81, 0.73, 0.48),
    ],
}

# Middle redshift, systems with a depth of 2 or more per unit redshift, and the errors
# up and down. The first is recounted from its paper's catalogue.
LIMIT_SYSTEMS = {
    "Ribaudo et al. 2011": [(1.25, 0.66, 0.18, 0.14)],
    "O'Meara et al. 2013": [(2.3, 0.92, 0.18, 0.18)],
    "Prochaska et al. 2010": [(3.775, 2.04, 0.31, 0.27)],
    "Crighton et al. 2019": [(5.05, 2.95, 0.58, 0.49)],
}

# Middle redshift, systems with log N >= 20.3 per unit absorption distance, and the
# error, from Prochaska & Wolfe 2009.
DAMPED_SYSTEMS = [(2.55, 0.055, 0.005), (3.25, 0.084, 0.006), (4.75, 0.106, 0.018)]
