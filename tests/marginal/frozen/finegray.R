# Writes finegray.json: Rscript tests/marginal/frozen/finegray.R
library(survival)
n <- 1:200
data <- data.frame(id = n, x = n %% 2, z = sin(n), entry = pmax(cos(3 * n), 0),
                   cause = (n * n + n %/% 7) %% 3)
data$time <- data$entry + ((n * 0.618034) %% 1 + 0.01) * 3 * exp(-0.5 * data$x)
data$state <- factor(data$cause, 0:2)
fit <- function(rows) {
  unname(coef(coxph(Surv(fgstart, fgstop, fgstatus) ~ x + z, rows, weights = fgwt)))
}
answers <- list(
  data = data[c("id", "x", "z", "entry", "time", "cause")],
  right = fit(finegray(Surv(time, state) ~ x + z, data, etype = "1")),
  late = fit(finegray(Surv(entry, time, state) ~ x + z, data, etype = "1", id = id))
)
jsonlite::write_json(answers, "tests/marginal/frozen/finegray.json", digits = 8, dataframe = "columns")
