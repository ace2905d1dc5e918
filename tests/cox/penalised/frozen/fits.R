# Writes fits.json: R's penalised fits of survival's cgd, with tight tolerances.
# Beside a spline R converges only with a sparse frailty, whose standard errors are approximate.
library(survival)
formulas <- c(
  "treat + pspline(age, theta = 0.4) + frailty(id, theta = 0.5)",
  "treat + pspline(age, theta = 0.7) + frailty(id, distribution = 'gaussian', theta = 0.4)",
  "pspline(age, theta = 0.6) + pspline(weight, theta = 0.9) + treat",
  "treat + frailty(id, theta = 0.3, sparse = FALSE)",
  "treat + frailty(id, distribution = 'gaussian', theta = 0.3, sparse = FALSE)"
)
cases <- lapply(formulas, function(right) {
  formula <- paste("Surv(tstart, tstop, status) ~", right)
  control <- coxph.control(eps = 1e-13, toler.chol = 1e-14, outer.max = 100, iter.max = 500)
  fit <- coxph(as.formula(formula), cgd, control = control)
  fixed <- !grepl("^(gamma|gauss)", names(coef(fit)))
  list(formula = formula, df = I(fit$df), coef = I(unname(coef(fit)[fixed])), se = I(sqrt(diag(fit$var))[fixed]))
})
writeLines(jsonlite::toJSON(cases, digits = 10, auto_unbox = TRUE), "fits.json")
