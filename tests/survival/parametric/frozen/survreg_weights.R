# Rscript survreg_weights.R, in this folder.
library(survival)

v <- transform(veteran, w = 0.5 + (age %% 4) / 2, one = 1, site = age %% 17, shift = diagtime / 50)

fit_one <- function(dist, cov_type, weights) {
  formula <- "Surv(time, status) ~ karno + trt + offset(shift)"
  if (cov_type == "cluster") formula <- paste(formula, "+ cluster(site)")
  v$used <- v[[weights]]
  fit <- survreg(as.formula(formula), v, weights = used, dist = dist, model = TRUE,
                 robust = cov_type != "nonrobust", control = survreg.control(rel.tolerance = 1e-13))
  cov <- vcov(fit)
  # survival 3.5-3 leaves the weights out of its own sandwich, which then changes with their unit.
  if (cov_type != "nonrobust" && weights == "w") {
    groups <- if (cov_type == "cluster") v$site else seq_len(nrow(v))
    cov <- crossprod(rowsum(residuals(fit, "dfbeta") * v$w, groups))
  }
  params <- c(coef(fit), if (dist != "exponential") log(fit$scale))
  list(formula = formula, dist = dist, cov_type = cov_type, weights = weights, llf = fit$loglik[2],
       params = unname(params), bse = unname(sqrt(diag(cov))))
}

dists <- c("exponential", "weibull", "lognormal", "loglogistic")
cases <- expand.grid(dist = dists, cov_type = c("nonrobust", "robust", "cluster"), weights = "w",
                     stringsAsFactors = FALSE)
cases <- rbind(cases, data.frame(dist = dists, cov_type = "cluster", weights = "one"))
jsonlite::write_json(unname(Map(fit_one, cases$dist, cases$cov_type, cases$weights)),
                     "survreg_weights.json", auto_unbox = TRUE, digits = 10)
