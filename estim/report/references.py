"""The works that a report can cite, by the form in which it cites them."""

REFERENCES = {
    "Abril-Pla et al. 2023": (
        "PyMC: a modern, and comprehensive probabilistic programming framework in Python. PeerJ "
        "Computer Science 9: e1516."
    ),
    "Burnham and Anderson 2002": "Model Selection and Multimodel Inference, 2nd edition. Springer.",
    "Caswell 2001": "Matrix Population Models, 2nd edition. Sinauer.",
    "Cohen 1969": (
        "Natural primate troops and a stochastic population model. American Naturalist "
        "103: 455–477."
    ),
    "Crockett et al. 1996": (
        "Modeling managed monkey populations: sustainable harvest of longtailed macaques on a "
        "natural habitat island. American Journal of Primatology 40: 343–360."
    ),
    "Dobson 1988": (
        "Some simple models for the dynamics of cracid populations. Lecture notes SMR.301/15, "
        "International Centre for Theoretical Physics, Trieste."
    ),
    "Dobson and Lyles 1989": (
        "The population dynamics and conservation of primate populations. Conservation "
        "Biology 3: 362–380."
    ),
    "Fujiwara and Caswell 2002": (
        "Estimating population projection matrices from multi-stage mark–recapture data. Ecology "
        "83: 3257–3265."
    ),
    "Hoffman and Gelman 2014": (
        "The No-U-Turn sampler. Journal of Machine Learning Research 15: 1593–1623."
    ),
    "Lawler et al. 2009": (
        "Demography of Verreaux's sifaka in a stochastic rainfall environment. Oecologia "
        "161: 491–504."
    ),
    "Lebreton et al. 1992": (
        "Modeling survival and testing biological hypotheses using marked animals. Ecological "
        "Monographs 62: 67–118."
    ),
    "Pradel et al. 2003": (
        "A proposal for a goodness-of-fit test to the Arnason–Schwarz multisite capture–recapture "
        "model. Biometrics 59: 43–53."
    ),
    "Schwarz et al. 1993": (
        "Estimating migration rates using tag-recovery data. Biometrics 49: 177–193."
    ),
    "Vehtari et al. 2017": (
        "Practical Bayesian model evaluation using leave-one-out cross-validation and WAIC. "
        "Statistics and Computing 27: 1413–1432."
    ),
}
