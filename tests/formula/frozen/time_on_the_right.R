# Run in this folder: Rscript time_on_the_right.R
library(survival)

literal <- suppressWarnings(coxph(Surv(time, status) ~ karno + karno:log(time), veteran))
meant <- coxph(Surv(time, status) ~ karno + tt(karno), veteran, tt = function(x, t, ...) x * log(t))
jsonlite::write_json(
  list(literal = unname(coef(literal)), meant = unname(coef(meant))),
  "time_on_the_right.json",
  digits = 12
)
