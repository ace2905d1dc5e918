# Writes fits.json. Run from this folder: Rscript fits.R
library(survival)

tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 200)

answer <- function(name, formula, ties = "efron", weights = NULL, frailty = FALSE) {
  data <- get(name)
  data$w <- 1 + data$id %% 3
  data$part <- 0.5 + data$id %% 4 / 3
  data$case <- if (is.null(weights)) 1 else data[[weights]]
  run <- function(text) coxph(as.formula(text), data, weights = case, ties = ties, control = tight)
  found <- list(data = name, formula = formula, ties = ties)
  found$weights <- weights
  if (!frailty) {
    fit <- run(formula)
    return(c(found, list(coef = unname(coef(fit)), se = unname(sqrt(diag(fit$var))),
                         llf = fit$loglik[2], n = fit$n)))
  }
  # R's own search for theta stops early, and its sparse standard errors are approximate.
  at <- function(theta) run(sprintf("%s + frailty(id, theta = %.15g, sparse = FALSE)", formula, theta))
  best <- optimize(function(theta) at(theta)$history[[1]]$c.loglik, c(0.01, 4), maximum = TRUE, tol = 1e-8)
  fit <- at(best$maximum)
  terms <- !grepl("^gamma", names(coef(fit)))
  found$formula <- paste(formula, "+ frailty(id)")
  c(found, list(coef = unname(coef(fit)[terms]), se = unname(sqrt(diag(fit$var))[terms]),
                llf = best$objective, theta = best$maximum, n = fit$n))
}

infections <- "Surv(tstart, tstop, status) ~ treat + age + steroids"
answers <- list(
  answer("cgd", infections),
  answer("cgd", paste(infections, "+ strata(enum > 1, sex) + cluster(id)"), "breslow"),
  answer("cgd", paste(infections, "+ offset(height / 200)"), weights = "w"),
  answer("cgd", "Surv(ceiling((tstop - tstart) / 30), status) ~ treat * age", weights = "part"),
  answer("cgd", infections, frailty = TRUE),
  answer("cgd", "Surv(ceiling((tstop - tstart) / 30), status) ~ treat + strata(sex)", frailty = TRUE),
  answer("cgd", "Surv(ceiling((tstop - tstart) / 30), status) ~ treat + offset(age / 50)", "breslow",
         frailty = TRUE),
  answer("kidney", "Surv(time, status) ~ age + sex", frailty = TRUE)
)
jsonlite::write_json(answers, "fits.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
