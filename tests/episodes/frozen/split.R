# Writes split.json: Rscript tests/episodes/frozen/split.R
library(survival)
data <- data.frame(arm = c(1, 2, 1, 2, 1, 2), entry = c(0, 10, 5, 80, 0, 250),
                   time = c(10, 72, 300, 150, 4, 260), status = c(2, 2, 1, 2, 1, 2))
cut <- c(72, 10, 200)
answers <- list(
  data = data,
  right = survSplit(Surv(time, status) ~ ., data, cut = cut, episode = "period", id = "row"),
  counting = survSplit(Surv(entry, time, status) ~ arm, data, cut = cut, episode = "period"),
  expression = survSplit(Surv(time / 2, status == 1) ~ arm, data, cut = cut, zero = -1)
)
jsonlite::write_json(answers, "tests/episodes/frozen/split.json", digits = 10, dataframe = "columns")
