# Writes results.json: a simulated cohort, and what R's survival and mitml make of fits to it.
# Run from this folder: Rscript results.R
suppressMessages({library(survival); library(jsonlite)})
set.seed(31)

# Recurrent events in whole days, so with ties; late entry; a covariate that changes with time.
subject <- function(id) {
  z <- rgamma(1, 2, 2); x <- round(rnorm(1, 5), 1); g <- sample(c("a", "b", "c"), 1)
  now <- sample(c(0, 0, 0, 2, 5), 1); end <- now + sample(8:30, 1); w <- sample(1:6, 1) / 2
  rows <- NULL; enum <- 1
  while (now < end) {
    v <- round(rnorm(1), 1)
    gap <- ceiling(rexp(1, 0.08 * z * exp(0.4 * (x - 5) + 0.5 * (g == "b") + 0.2 * v)))
    rows <- rbind(rows, data.frame(id, start = now, stop = min(now + gap, end),
      status = as.integer(now + gap <= end), x, g, v, enum, k = min(enum, 3), w, n = 2 * w))
    now <- now + gap; enum <- enum + 1
  }
  rows
}
d <- do.call(rbind, lapply(1:40, subject))
new <- data.frame(x = c(4, 6.5, 5), g = c("c", "a", "b"), v = c(0, 1, -1), k = c(2, 1, 3))
times <- c(7, 12.5, 20)
tight <- coxph.control(eps = 1e-11, iter.max = 100, toler.chol = 1e-13)
table_of <- function(zph) unname(zph$table)

plain <- function(right, ties = "efron", weights = NULL, left = "Surv(start, stop, status)") {
  formula <- paste(left, "~", right)
  d$weight <- if (is.null(weights)) 1 else d[[weights]]
  f <- coxph(as.formula(formula), d, weights = weight, ties = ties, control = tight, model = TRUE)
  s <- summary(f)
  curve <- function(i, ...) {
    one <- summary(survfit(f, new[i, ], ...), times = times, extend = TRUE)
    cbind(one$cumhaz, one$surv, one$std.err, one$lower, one$upper)
  }
  curves <- function(...) do.call(rbind, lapply(1:3, curve, ...))
  base <- basehaz(f, centered = FALSE)
  # R gives Schoenfeld residuals in order of stratum and time.
  stratum <- if (grepl("strata", right)) d$k else rep(1, nrow(d))
  order <- order(stratum, f$y[, ncol(f$y) - 1]); order <- order[d$status[order] == 1]
  zph <- lapply(c(km = "km", rank = "rank", identity = "identity", log = "log"),
                function(g) table_of(cox.zph(f, transform = g)))
  lp <- predict(f, new, reference = "zero", se.fit = TRUE)
  list(formula = formula, ties = ties, weights = weights,
    tests = unname(c(s$logtest[1], f$wald.test, f$score, f$rscore)),
    concordance = unname(f$concordance[c("concordance", "std")]),
    martingale = unname(resid(f)), deviance = unname(resid(f, "deviance")),
    score = unname(resid(f, "score")), dfbeta = unname(resid(f, "dfbeta")),
    dfbetas = unname(resid(f, "dfbetas")), event_rows = order - 1,
    schoenfeld = unname(resid(f, "schoenfeld")), scaled = unname(resid(f, "scaledsch")),
    zph = zph, zph_singly = table_of(cox.zph(f, terms = FALSE)), zph_x = sort(cox.zph(f)$x),
    lp = unname(lp$fit), lp_se = unname(lp$se.fit), expected = unname(predict(f, type = "expected")),
    baseline = unique(base$hazard[base$hazard > 0]), curves = curves(),
    log_log = curves(conf.type = "log-log")[, 4:5], from_5 = curves(start.time = 5.5))
}
cases <- list(
  strata = plain("x + g + v + strata(k)"),
  breslow = plain("x + g + v + strata(k)", "breslow", "n"),
  weighted = plain("x + g + v + strata(k)", weights = "w"),
  clustered = plain("x + g + v + cluster(id)", weights = "w"),
  gap = plain("x + g + v + strata(k)", left = "Surv(stop - start, status)"))

# R's own search for theta stops early, so its profile is maximised here.
frail <- function(right, theta, sparse = FALSE) {
  term <- sprintf("frailty(id, theta = %.15g, sparse = %s)", theta, sparse)
  coxph(as.formula(paste("Surv(start, stop, status) ~", right, "+", term)), d, control = tight)
}
profile <- function(theta, right = "x + g + v") frail(right, theta)$history[[1]]$c.loglik
best <- optimize(profile, c(0.01, 3), maximum = TRUE, tol = 1e-8)
theta <- best$maximum
limit <- function(ends) uniroot(function(t) 2 * (best$objective - profile(t)) - qchisq(0.95, 1),
                                ends, tol = 1e-9)$root
f <- frail("x + g + v", theta); h <- 0.01
slope <- (coef(frail("x + g + v", theta + h)) - coef(frail("x + g + v", theta - h)))[1:4] / (2 * h)
curvature <- (2 * best$objective - profile(theta + h) - profile(theta - h)) / h^2
sparse <- frail("x + g + v", theta, TRUE)
# With the frailties as ordinary covariates, held at their estimates, survfit does the rest.
dummies <- outer(d$id, 1:40, "==") + 0
X <- cbind(model.matrix(~ x + g + v, d)[, -1], dummies)
held <- coxph(Surv(start, stop, status) ~ X, d, init = coef(f), iter.max = 0)
held$coefficients[] <- coef(f); held$var <- f$var
frail_curve <- function(subject) {
  row <- data.frame(X = I(matrix(c(4, 0, 1, 0, 1:40 == subject), 1)))
  one <- summary(survfit(held, row), times = times)
  cbind(one$cumhaz, one$std.err / one$surv)
}
frailty <- list(theta = theta, llf = best$objective, limits = c(limit(c(1e-3, theta)), limit(c(theta, 5))),
  thetas = c(0.1, 0.5, 2), profile = sapply(c(0.1, 0.5, 2), profile),
  without = coxph(Surv(start, stop, status) ~ x + g + v, d)$loglik[2],
  x_only = optimize(profile, c(0.01, 3), right = "x", maximum = TRUE, tol = 1e-8)$objective,
  null = optimize(profile, c(0.01, 3), right = "1", maximum = TRUE, tol = 1e-8)$objective,
  se_estimated_theta = unname(sqrt(diag(f$var)[1:4] + slope^2 / curvature)),
  martingale = unname(resid(sparse)), concordance = unname(sparse$concordance["concordance"]),
  zph = table_of(cox.zph(sparse)), at_1 = frail_curve(0), subject_7 = frail_curve(7))

curve_of <- function(s, ...) cbind(s$time, s$n.risk, s$n.event, s$n.censor, ...)
km <- function(s) curve_of(s, s$surv, if (s$logse) s$std.err * s$surv else s$std.err, s$lower, s$upper)
first <- d[d$enum == 1, ]
mcf <- function(s) curve_of(s, s$cumhaz, s$std.chaz)
counts <- list(
  km = km(survfit(Surv(start, stop, status) ~ g, first)),
  km_whole = km(survfit(Surv(stop - start, status) ~ 1, d, weights = n, conf.type = "log-log")),
  km_weighted = km(survfit(Surv(stop - start, status) ~ g, d, weights = w, robust = TRUE)),
  km_clustered = km(survfit(Surv(stop - start, status) ~ g, d, cluster = id)),
  mcf = mcf(survfit(Surv(start, stop, status) ~ g, d, id = id, robust = TRUE)),
  mcf_weighted = mcf(survfit(Surv(start, stop, status) ~ 1, d, id = id, weights = w, robust = TRUE)))

# Three made-up imputations of the stratum, and D2 over their tests of proportional hazards.
imputed <- sapply(1:3, function(i) pmin(d$enum + rbinom(40, 1, 0.4)[d$id], 3))
tests <- lapply(1:3, function(i) {
  d$k <- imputed[, i]
  cox.zph(coxph(Surv(start, stop, status) ~ x + g + v + strata(k), d, model = TRUE))$table
})
d2 <- t(sapply(1:4, function(j) {
  k <- tests[[1]][j, 2]; found <- mitml:::.D2(sapply(tests, function(t) t[j, 1]), k)
  c(k * found$F, k, pf(found$F, k, found$v, lower.tail = FALSE))
}))

write_json(list(data = d, new = new, times = times, cases = cases, frailty = frailty, counts = counts,
  imputed = imputed, d2 = d2), "results.json", digits = I(9), auto_unbox = TRUE, dataframe = "columns",
  null = "null", na = "null")
