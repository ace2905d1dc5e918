# Writes survdiff.json: Rscript tests/survival/frozen/survdiff.R
library(survival)
test <- function(formula, data, rho = 0) {
  fit <- survdiff(formula, data, rho = rho)
  list(statistic = fit$chisq, expected = rowSums(as.matrix(fit$exp)))
}
# survdiff takes no delayed entry. The score test with exact ties is the log-rank test.
late <- transform(veteran, entry = pmin(diagtime, time - 0.5))
answers <- list(
  two = test(Surv(time, status) ~ trt, veteran),
  four = test(Surv(time, status) ~ celltype, veteran),
  crossed = test(Surv(time, status) ~ prior + trt, veteran),
  strata = test(Surv(time, status) ~ celltype + strata(trt, prior), veteran),
  peto = test(Surv(time, status) ~ celltype + strata(trt), veteran, rho = 1),
  late = list(statistic = coxph(Surv(entry, time, status) ~ celltype + strata(trt), late,
                                ties = "exact", iter.max = 0)$score)
)
jsonlite::write_json(answers, "tests/survival/frozen/survdiff.json", digits = 10, auto_unbox = TRUE)
