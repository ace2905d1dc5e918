# Writes pooling.json: what R's mice and mitml make of fits to simulated, imputed data.
# Run from this folder: Rscript pooling.R
suppressMessages({library(mice); library(mitml); library(survival); library(jsonlite)})
set.seed(20)

n <- 60
x <- rnorm(n)
z <- 0.5 * x + rnorm(n)
g <- factor(sample(c("a", "b", "c"), n, replace = TRUE))
full <- data.frame(
  y = round(1 + x - 0.5 * z + (g == "c") + rnorm(n), 2),
  time = ceiling(20 * rexp(n, exp(0.5 * x - 0.4 * (g == "b")))),
  status = rbinom(n, 1, 0.7), x = round(x, 2), z = round(z, 2), g = g
)
holed <- full
holed$x[sample(n, 18)] <- NA
holed$g[sample(n, 12)] <- NA
completed <- complete(mice(holed, m = 8, method = "pmm", print = FALSE), "all")

d1 <- function(result) list(F = result[1, 1], df1 = result[1, 2], df2 = result[1, 3], p = result[1, 4])

case <- function(model, m, dfcom = NULL) {
  fit <- function(right) lapply(completed[1:m], function(data) switch(model,
    lm = lm(as.formula(paste("y ~", right)), data),
    glm = glm(as.formula(paste("status ~", right)), binomial, data, epsilon = 1e-14),
    coxph = coxph(as.formula(paste("Surv(time, status) ~", right)), data, eps = 1e-11)
  ))
  fits <- fit("g + x + z")
  pooled <- pool(as.mira(fits), dfcom = dfcom)
  table <- summary(pooled, conf.int = TRUE)
  df <- pooled$pooled$dfcom[1]
  joint <- function(rest) {
    if (is.finite(df)) d1(D1(as.mira(fits), as.mira(fit(rest)), dfcom = df)$result)
    else d1(testModels(fits, fit(rest))$test)
  }
  # x - z is the coefficient of x in a fit with x + z in place of z.
  contrast <- summary(pool(as.mira(fit("g + x + I(x + z)")), dfcom = dfcom))
  contrast <- contrast[contrast$term == "x", ]
  list(
    model = model, m = m, given = !is.null(dfcom), dfcom = df,
    estimate = table$estimate, se = table$std.error, df = table$df, p = table$p.value,
    lower = table[["2.5 %"]], upper = table[["97.5 %"]],
    riv = pooled$pooled$riv, fmi = pooled$pooled$fmi, b = pooled$pooled$b,
    x_minus_z = list(estimate = contrast$estimate, se = contrast$std.error, df = contrast$df,
                     p = contrast$p.value),
    d1 = list(g = joint("x + z"), x = joint("g + z"), g_and_x = joint("z"))
  )
}

agreeing <- pool.scalar(c(1, 1, 1), c(0.1, 0.2, 0.3), n = 20, k = 2)
write_json(
  list(
    versions = list(mice = format(packageVersion("mice")), mitml = format(packageVersion("mitml"))),
    completed = unname(lapply(completed, as.list)),
    cases = list(case("lm", 8), case("lm", 5), case("lm", 8, Inf), case("lm", 3, Inf),
                 case("glm", 8), case("coxph", 8), case("coxph", 5)),
    agreeing = agreeing[c("df", "fmi", "t")]
  ),
  "pooling.json", auto_unbox = TRUE, digits = NA, na = "string"
)
