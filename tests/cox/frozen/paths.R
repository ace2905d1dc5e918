# Writes paths.json: curves along changing covariates, a spline's curve, and tt() with many columns.
library(survival)
fit <- coxph(Surv(tstart, tstop, status) ~ treat + age + strata(sex), cgd)
rows <- data.frame(who = c(1, 1, 1, 2), tstart = c(0, 60, 200, 0), tstop = c(60, 200, 330, 330),
  status = 0, treat = c("placebo", "rIFN-g", "placebo", "rIFN-g"), age = c(5, 5, 6, 20),
  sex = c("male", "male", "female", "male"))
curve <- summary(survfit(fit, rows, id = who), times = c(50, 150, 300))
# Once covariates change, survfit's error is not the delta method's. So that is put together from
# its error with the coefficients known, and its curve's numerical derivative in them.
known <- function(beta) {
  at <- update(fit, init = beta, iter.max = 0)
  at$var[] <- 0
  summary(survfit(at, rows, id = who), times = c(50, 150, 300))
}
slope <- sapply(1:2, function(k) (known(coef(fit) + 1e-7 * (1:2 == k))$surv - curve$surv) / 1e-7)
se <- sqrt(known(coef(fit))$std.err^2 + rowSums(slope %*% fit$var * slope))
spline <- coxph(Surv(time, status) ~ sex + pspline(age, theta = 0.8), kidney)
term <- predict(spline, data.frame(age = c(20, 45, 60), sex = 1), type = "terms", se.fit = TRUE)
vet <- function(tt) {
  f <- coxph(Surv(time, status) ~ trt + karno + tt(karno), veteran, tt = tt)
  list(coef = unname(coef(f)), se = sqrt(diag(f$var)), llf = f$loglik[2])
}
cat(jsonlite::toJSON(list(
  rows = rows, survival = curve$surv, se = se,
  term = unname(term$fit[, 2]),
  columns = vet(function(x, t, ...) cbind(x * log(t), (x + t / 30)^2)),
  spline = vet(function(x, t, ...) x * splines::ns(t, df = 2)),
  step = vet(function(x, t, ...) ifelse(t > x, 1, 0)),
  penalised = with(coxph(Surv(time, status) ~ trt + tt(age), veteran,
    tt = function(x, t, ...) pspline(x + t / 365.25, theta = 0.8)),
    list(coef = unname(coefficients), se = sqrt(diag(var)), llf = loglik[2]))
), digits = 10, auto_unbox = TRUE), file = "paths.json")
