# Writes glmmtmb.json: simulated counts and glmmTMB's fits of them. Run it from this folder.
library(glmmTMB)
set.seed(1)
n <- 120
data <- data.frame(
  x = round(rnorm(n), 2),
  group = sample(c("a", "b", "c"), n, replace = TRUE),
  years = round(runif(n, 0.5, 3), 2),
  w = sample(1:3, n, replace = TRUE)
)
mean <- with(data, years * exp(0.6 + 0.3 * x + 0.4 * (group == "b")))
data$y <- ifelse(data$group == "c", rbinom(n, 12, mean / 16), rnbinom(n, mu = mean, size = 5))

freeze <- function(formula, dispersion, weighted) {
  data$used <- if (weighted) data$w else 1
  fit <- glmmTMB(
    as.formula(formula), data, compois, dispformula = as.formula(dispersion), weights = used
  )
  predicted <- predict(fit, head(data), type = "link", se.fit = TRUE)
  list(
    formula = formula, dispersion = dispersion, weights = if (weighted) "w" else NA,
    # glmmTMB's dispersion model is for log(1 / nu).
    params = unname(c(fixef(fit)$cond, -fixef(fit)$disp)),
    se = unname(sqrt(diag(vcov(fit, full = TRUE)))),
    llf = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit),
    linear = unname(predicted$fit), linear_se = unname(predicted$se.fit)
  )
}
cases <- list(
  freeze("y ~ x + group + offset(log(years))", "~ 1", FALSE),
  freeze("y ~ x * group + offset(log(years))", "~ group + x", FALSE),
  freeze("y ~ x + log(years)", "~ group", TRUE)
)
jsonlite::write_json(
  list(glmmTMB = as.character(packageVersion("glmmTMB")), data = as.list(data), cases = cases),
  "glmmtmb.json", auto_unbox = TRUE, digits = 10, na = "null"
)
