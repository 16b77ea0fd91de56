"""The works that the methods of a report can cite, by the form in which they are cited."""

_REFERENCES = {
    "Abril-Pla et al. 2023": (
        "PyMC: a modern, and comprehensive probabilistic programming framework in Python. PeerJ "
        "Computer Science 9: e1516."
    ),
    "Arnason and Mills 1981": (
        "Bias and loss of precision due to tag loss in Jolly–Seber estimates for mark–recapture "
        "experiments. Canadian Journal of Fisheries and Aquatic Sciences 38: 1077–1095."
    ),
    "Besbeas et al. 2002": (
        "Integrating mark–recapture–recovery and census data to estimate animal abundance and "
        "demographic parameters. Biometrics 58: 540–547."
    ),
    "Bracher et al. 2021": (
        "Evaluating epidemic forecasts in an interval format. PLoS Computational Biology 17: "
        "e1008618."
    ),
    "Brownie et al. 1993": (
        "Capture–recapture studies for multiple strata including non-Markovian transitions. "
        "Biometrics 49: 1173–1187."
    ),
    "Burnham 1993": (
        "A theory for combined analysis of ring recovery and recapture data. In Marked Individuals "
        "in the Study of Bird Population, 199–213. Birkhäuser."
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
    "Dennis et al. 2006": (
        "Estimating density dependence, process noise, and observation error. Ecological "
        "Monographs 76: 323–341."
    ),
    "Dobson 1988": (
        "Some simple models for the dynamics of cracid populations. Lecture notes SMR.301/15, "
        "International Centre for Theoretical Physics, Trieste."
    ),
    "Dobson and Lyles 1989": (
        "The population dynamics and conservation of primate populations. Conservation "
        "Biology 3: 362–380."
    ),
    "Dupuis and Schwarz 2007": (
        "A Bayesian approach to the multistate Jolly–Seber capture–recapture model. Biometrics 63: "
        "1015–1022."
    ),
    "Fujiwara and Caswell 2002": (
        "Estimating population projection matrices from multi-stage mark–recapture data. Ecology "
        "83: 3257–3265."
    ),
    "Hoffman and Gelman 2014": (
        "The No-U-Turn sampler. Journal of Machine Learning Research 15: 1593–1623."
    ),
    "Horvitz and Thompson 1952": (
        "A generalization of sampling without replacement from a finite universe. Journal of the "
        "American Statistical Association 47: 663–685."
    ),
    "Humbert et al. 2009": "A better way to estimate population trends. Oikos 118: 1940–1946.",
    "Huggins 1989": "On the statistical analysis of capture experiments. Biometrika 76: 133–140.",
    "IUCN 2012": "IUCN Red List Categories and Criteria: Version 3.1, 2nd edition. IUCN, Gland.",
    "Lawler et al. 2009": (
        "Demography of Verreaux's sifaka in a stochastic rainfall environment. Oecologia "
        "161: 491–504."
    ),
    "Lebreton et al. 1992": (
        "Modeling survival and testing biological hypotheses using marked animals. Ecological "
        "Monographs 62: 67–118."
    ),
    "Link and Barker 2005": (
        "Modeling association among demographic parameters in analysis of open population "
        "capture–recapture data. Biometrics 61: 46–54."
    ),
    "Pledger et al. 2003": (
        "Open capture–recapture models with heterogeneity: I. Cormack–Jolly–Seber model. "
        "Biometrics 59: 786–794."
    ),
    "Pradel 1996": (
        "Utilization of capture–mark–recapture for the study of recruitment and population growth "
        "rate. Biometrics 52: 703–709."
    ),
    "Pradel 2005": (
        "Multievent: an extension of multistate capture–recapture models to uncertain states. "
        "Biometrics 61: 442–447."
    ),
    "Pradel and Sanz-Aguilar 2012": (
        "Modeling trap-awareness and related phenomena in capture–recapture studies. PLoS ONE 7: "
        "e32666."
    ),
    "Pradel et al. 2003": (
        "A proposal for a goodness-of-fit test to the Arnason–Schwarz multisite capture–recapture "
        "model. Biometrics 59: 43–53."
    ),
    "Schwarz and Arnason 1996": (
        "A general methodology for the analysis of capture–recapture experiments in open "
        "populations. Biometrics 52: 860–873."
    ),
    "Schwarz et al. 1993": (
        "Estimating migration rates using tag-recovery data. Biometrics 49: 177–193."
    ),
    "Runge et al. 2006": (
        "The role of local populations within a landscape context: defining and classifying "
        "sources and sinks. American Naturalist 167: 925–938."
    ),
    "Skalski et al. 1993": (
        "Testing the significance of individual- and cohort-level covariates in animal survival "
        "studies. In Marked Individuals in the Study of Bird Population, 9–28. Birkhäuser."
    ),
    "Vehtari et al. 2017": (
        "Practical Bayesian model evaluation using leave-one-out cross-validation and WAIC. "
        "Statistics and Computing 27: 1413–1432."
    ),
}


class Citations:
    """The works that one text cites. `cite("Caswell 2001")` records a work and returns its name."""

    def __init__(self) -> None:
        self._cited: set[str] = set()

    def __call__(self, work: str) -> str:
        if work not in _REFERENCES:
            raise KeyError(f"{work} is not among the references.")
        self._cited.add(work)
        return work

    def references(self) -> list[str]:
        return [f"{work}. {rest}" for work, rest in _REFERENCES.items() if work in self._cited]
