"""The papers behind the models."""

ASADA2025 = "Asada et al. 2025, ApJL 983, L2"
GAO2025 = "Gao et al. 2025, arXiv:2411.15838"
HAARDT2012 = "Haardt & Madau 2012, ApJ 746, 125"
HARRISON2011 = "Harrison, Meiksin & Stock 2011, arXiv:1105.6208"
INOUE2008 = "Inoue & Iwata 2008, MNRAS 387, 1681"
INOUE2014 = "Inoue, Shimizu, Iwata & Tanaka 2014, MNRAS 442, 1805"
MADAU1995 = "Madau 1995, ApJ 441, 18"
MEIKSIN2006 = "Meiksin 2006, MNRAS 365, 807"
MIRALDA1998 = "Miralda-Escudé 1998, ApJ 501, 15"
STEIDEL2018 = "Steidel et al. 2018, ApJ 869, 123"
VERNER1996 = "Verner et al. 1996, ApJ 465, 487"

# The measurements that the calibrated forests lean on most; the manual has them all.
CALIBRATION: tuple[str, ...] = (
    "Becker et al. 2013, MNRAS 430, 2067",
    "Bosman et al. 2022, MNRAS 514, 55",
    "Karaçaylı et al. 2022, MNRAS 509, 2842",
    "Turner et al. 2024, arXiv:2405.06743",
)
