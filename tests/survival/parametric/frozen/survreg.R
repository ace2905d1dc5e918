# Rscript survreg.R, in this folder.
library(survival)

fit_one <- function(formula, dist) {
  fit <- survreg(as.formula(formula), veteran, dist = dist,
                 control = survreg.control(rel.tolerance = 1e-12))
  table <- summary(fit)$table
  list(formula = formula, dist = dist, params = unname(table[, 1]), bse = unname(table[, 2]),
       llf = fit$loglik[2], aic = AIC(fit),
       medians = unname(predict(fit, veteran[c(1, 50, 100), ], type = "quantile", p = 0.5)))
}

cases <- expand.grid(
  formula = c("Surv(time, status) ~ age + factor(trt)",
              "Surv(time, status) ~ log(karno) * factor(prior) + I(diagtime^2)"),
  dist = c("exponential", "weibull", "lognormal", "loglogistic"), stringsAsFactors = FALSE)
jsonlite::write_json(unname(Map(fit_one, cases$formula, cases$dist)), "survreg.json",
                     auto_unbox = TRUE, digits = 10, pretty = TRUE)
