"""The benchmark's jobs: who runs what on which data, and the ratios that are reported."""

from dataclasses import dataclass, field, replace

PAPER = "Surv(start2, stop2, status) ~ x + x.1 + x.2"
STRATIFIED = PAPER + " + strata(risk.bef, k1)"
FRAILTY = STRATIFIED + " + frailty(nid)"
COUNTS = "events ~ x + x.1 + x.2 + offset(log(exposure))"
LARGE = "Surv(start, stop, status) ~ x1 + x2 + x3"
BY_EPISODE = LARGE + " + strata(k)"
LARGE_FRAILTY = BY_EPISODE + " + frailty(id)"
WITH_DEATH = LARGE + " + terminal(death)"
MAIN_JOB = {"id": "nid", "old_ind": "old", "risk_bef": "risk.bef", "frailty": True, "seed": 1234}
UNKNOWN = {"id": "id", "old_ind": "prior_time"}


@dataclass(frozen=True)
class Contender:
    """A function of contender.py or contender.R, and its arguments."""

    tool: str
    call: str
    formula: str = ""
    options: dict = field(default_factory=dict)
    data: str | None = None
    """By default, the job's."""
    all_cores: bool = False
    checked_by: str | None = None
    """The contender whose answer this one must give."""
    within: float = 1e-4


@dataclass(frozen=True)
class Ratio:
    """One contender's time or memory over another's, and any target for it."""

    top: str
    bottom: str
    at_least: float | None = None
    at_most: float | None = None
    of: str = "seconds"
    times: int = 1


@dataclass(frozen=True)
class Job:
    title: str
    data: str | None
    contenders: dict[str, Contender]
    ratios: list[Ratio]


def ours(formula, call="coxph", **options):
    return Contender("recsurv-sm", call, formula, options)


def peer(tool, call, formula, checked_by="ours", within=1e-4, **options):
    return Contender(tool, call, formula, options, checked_by=checked_by, within=within)


def r_coxph(formula, **more):
    return peer("R survival", "coxph", formula, **more)


def on_all_cores(contender):
    return replace(contender, all_cores=True)


def against_peers(title, data, our_call, peers, at_least=None):
    ratios = [Ratio(name, "ours", at_least) for name in peers]
    return Job(title, data, {"ours": our_call, **peers}, ratios)


def against_r(title, data, formula, at_least=None, within=1e-4, **options):
    peers = {"R coxph": r_coxph(formula, within=within, **options)}
    return against_peers(title, data, ours(formula, **options), peers, at_least)


def means(n_subjects, at_least):
    mets_formula = "Event(start, stop, outcome) ~ x1 + x2 + x3 + cluster(id)"
    return Job(
        f"means that allow for death, {n_subjects:,} subjects",
        f"deaths-{n_subjects}",
        {
            "our mean": ours("Surv(start, stop, status) ~ terminal(death)", "mean", id="id"),
            "mets recurrentMarginal": peer("R mets", "mean", "", "our mean", 0.01),
            "ghosh_lin": ours(WITH_DEATH, "ghosh_lin", id="id"),
            "mets recreg": peer("R mets", "recreg", mets_formula, "ghosh_lin", 0.01),
        },
        [
            Ratio("mets recurrentMarginal", "our mean", at_least),
            Ratio("mets recreg", "ghosh_lin", at_least),
        ],
    )


def predictions(time_scale):
    options = MAIN_JOB | {"time_scale": time_scale}
    return Job(
        f"pooled predict_episodes for 100 rows at 3 times, with bands, on the {time_scale} clock",
        "paper_sample",
        {
            "fit": ours(PAPER, "rec_ev_fit", **options),
            "prediction": ours(PAPER, "predict_episodes", **options),
        },
        [Ratio("prediction", "fit", at_most=1)],
    )


def with_missing(terms):
    options = {"impute_covariates": True, "max_episode": 5, "seed": 1}
    return ours(
        f"Surv(start, stop, status) ~ x1 + x3 + {terms}", "rec_ev_fit", **UNKNOWN, **options
    )


def imputations(**options):
    return ours(LARGE, "rec_ev_fit", **UNKNOWN, frailty=True, seed=1, **options)


JOBS = {
    "frailty": Job(
        "the paper's cohort, with frailty",
        "paper_sample",
        {
            "one fit": ours(FRAILTY),
            "one fit, earlier release": peer("earlier", "coxph", FRAILTY, "one fit"),
            "main job": ours(PAPER, "rec_ev_fit", m=5, **MAIN_JOB),
            # The peers stop their search for theta early, and approximate the standard errors.
            "R coxph": r_coxph(FRAILTY, checked_by="one fit", within=0.2),
            "PyPI survival": peer("survival", "pypi_survival", FRAILTY, "one fit", 0.2),
        },
        [
            Ratio("R coxph", "one fit"),
            Ratio("PyPI survival", "one fit"),
            Ratio("R coxph", "main job", at_least=600, times=5),
            Ratio("one fit", "one fit, earlier release", at_most=1),
        ],
    ),
    "plain": against_peers(
        "the same model without frailty",
        "paper_sample",
        ours(STRATIFIED),
        {
            "R coxph": r_coxph(STRATIFIED),
            "PyPI survival": peer("survival", "pypi_survival", STRATIFIED),
            "lifelines": peer("lifelines", "lifelines", STRATIFIED),
            "statsmodels": peer("statsmodels", "statsmodels", STRATIFIED),
        },
    ),
    # Both sides approximate the information of 1,500 random effects, in different ways.
    "log-normal": against_peers(
        "that model with (1|nid)",
        "paper_sample",
        ours(STRATIFIED + " + (1|nid)"),
        {"coxme": peer("R coxme", "coxme", STRATIFIED + " + (1|nid)", within=0.2)},
        at_least=20,
    ),
    # Without strata: with them and (start, stop] rows, tt() in survival 3.5-3 gives a wrong answer.
    "tt": against_r(
        "tt() with x * log(t)", "paper_sample", PAPER + " + tt(x)", 50, tt="x * log(t)"
    ),
    # R stops within 0.1 of the degrees of freedom.
    "pspline": against_r(
        "a penalised spline of the number of earlier episodes",
        "paper_sample",
        PAPER + " + pspline(k1)",
        at_least=1,
        within=0.2,
    ),
    "exact": against_r(
        "exact ties, with gaps in whole days",
        "paper_days",
        "Surv(days, status) ~ x + x.1 + x.2 + strata(risk.bef, k1)",
        at_least=1,
        ties="exact",
    ),
    "counts": against_peers(
        "COM-Poisson regression of the paper's counts",
        "paper_counts",
        ours(COUNTS, "glm_cmp"),
        {"glmmTMB": peer("R glmmTMB", "glmmTMB", COUNTS, within=0.01)},
    ),
    "counting-clock": predictions("counting"),
    "gap-clock": predictions("gap"),
    "ml": Job(
        "rec_ev_ml on a cohort with frailty and unknown histories",
        "frail-1000",
        {
            "1,000 subjects": ours(LARGE, "rec_ev_ml", **UNKNOWN),
            "R coxph with frailty": r_coxph(LARGE + " + frailty(id)", checked_by=None),
            "R coxph, also stratified": r_coxph(LARGE_FRAILTY, checked_by=None),
            "10,000 subjects": replace(ours(LARGE, "rec_ev_ml", **UNKNOWN), data="frail-10000"),
            "100,000 subjects": replace(ours(LARGE, "rec_ev_ml", **UNKNOWN), data="frail-100000"),
        },
        [
            Ratio("1,000 subjects", "R coxph with frailty", at_most=0.25),
            Ratio("1,000 subjects", "R coxph, also stratified", at_most=0.25),
            Ratio("100,000 subjects", "1,000 subjects", at_most=100),
            Ratio("100,000 subjects", "10,000 subjects", at_most=10),
            Ratio("100,000 subjects", "10,000 subjects", at_most=1, of="mb_per_row"),
        ],
    ),
    "joint": Job(
        "the joint frailty model of episodes and death, 1,500 subjects",
        "deaths-1500",
        {
            "Weibull": ours(
                WITH_DEATH,
                "rec_ev_ml",
                id="id",
                max_episode=0,
                baseline="weibull",
                time_scale="counting",
            ),
            "defaults": ours(WITH_DEATH, "rec_ev_ml", id="id"),
            "R coxph with frailty": r_coxph(LARGE + " + frailty(id)", checked_by=None),
        },
        [
            Ratio("Weibull", "R coxph with frailty", at_most=0.1),
            Ratio("defaults", "R coxph with frailty"),
        ],
    ),
    "means": means(1500, at_least=1),
    "large-means": means(200_000, at_least=5),
    "million": Job(
        "a million rows",
        "rows-1000000",
        {
            "frailty": on_all_cores(ours(LARGE_FRAILTY)),
            "frailty, one thread": replace(ours(LARGE_FRAILTY), checked_by="frailty", within=0),
            "its summary": on_all_cores(ours(LARGE_FRAILTY, "summary")),
            "rec_ev_fit": on_all_cores(imputations(m=5)),
            "no frailty": on_all_cores(ours(BY_EPISODE)),
            "R coxph, no frailty": on_all_cores(r_coxph(BY_EPISODE, checked_by="no frailty")),
            # It takes ties by Breslow's method.
            "mets phreg, no frailty": on_all_cores(
                peer("R mets", "phreg", BY_EPISODE, "no frailty", 0.01)
            ),
            "frailty, ten million rows": replace(
                ours(LARGE_FRAILTY), data="rows-10000000", all_cores=True
            ),
        },
        [
            Ratio("rec_ev_fit", "R coxph, no frailty", at_most=1),
            Ratio("frailty", "R coxph, no frailty", at_most=0.2),
            Ratio("its summary", "frailty", at_most=0.25),
            Ratio("frailty, ten million rows", "frailty", at_most=12),
            Ratio("frailty, one thread", "frailty"),
            Ratio("R coxph, no frailty", "no frailty"),
            Ratio("mets phreg, no frailty", "no frailty"),
        ],
    ),
    "covariates": against_r(
        "100 covariates, 100,000 rows",
        "covariates-100000",
        BY_EPISODE + "".join(f" + z{j}" for j in range(97)),
    ),
    "strata": against_r("10,000 strata, a million rows", "rows-1000000", LARGE + " + strata(site)"),
    "ties": against_r("36 distinct times, a million rows", "tied-1000000", BY_EPISODE),
    "robust": against_peers(
        "cluster-robust errors, a million rows",
        "rows-1000000",
        ours(BY_EPISODE + " + cluster(id)"),
        {"mets phreg": peer("R mets", "phreg", BY_EPISODE + " + cluster(id)", within=0.01)},
    ),
    "imputations": Job(
        "imputations of 100,000 rows, with frailty",
        "rows-100000",
        {
            "m=50": on_all_cores(imputations(m=50, max_episode=5)),
            "m=50, one thread": replace(
                imputations(m=50, max_episode=5), checked_by="m=50", within=0
            ),
        },
        [Ratio("m=50, one thread", "m=50")],
    ),
    "factor": Job(
        "impute_covariates with a factor of 40 levels, 10,000 subjects",
        "incomplete-10000",
        {
            "no factor": with_missing("x2_or_na"),
            "factor complete": with_missing("x2_or_na + centre"),
            "only the factor imputed": with_missing("x2 + centre_or_na"),
            "both imputed": with_missing("x2_or_na + centre_or_na"),
        },
        [
            Ratio("factor complete", "no factor", at_most=3),
            Ratio("only the factor imputed", "no factor", at_most=3),
            Ratio("both imputed", "no factor", at_most=3),
        ],
    ),
    "wide": Job(
        "a CSV file of 16,000 columns and 20 rows",
        "wide-16000.csv",
        {"read_table": ours("", "read_table"), "pandas": peer("pandas", "read_csv", "", None)},
        [Ratio("read_table", "pandas", at_most=10)],
    ),
}

CGD = "Surv(tstart, tstop, status) ~ treat"
COMMAND = ["python", "-m", "recsurv_sm"]
START_UP = {
    "import pandas and PHReg": [
        *("python", "-c"),
        "import pandas; from statsmodels.duration.hazard_regression import PHReg",
    ],
    "fit with frailty": [*COMMAND, "fit", "cgd.csv", CGD + " + frailty(id)"],
    "fit with imputation": [
        *(*COMMAND, "fit", "cgd.csv", CGD),
        *("--id", "id", "--old-ind", "age * 365.25", "--frailty", "--seed", "1"),
    ],
    "R coxph with frailty": [
        *("Rscript", "-e"),
        f"library(survival); summary(coxph({CGD} + frailty(id), read.csv('cgd.csv')))",
    ],
    "--help": [*COMMAND, "--help"],
    "demo": [*COMMAND, "demo"],
}
START_UP_RATIOS = [
    Ratio("fit with frailty", "import pandas and PHReg", at_most=1.3),
    Ratio("fit with imputation", "import pandas and PHReg", at_most=1.3),
    Ratio("fit with frailty", "R coxph with frailty"),
]
