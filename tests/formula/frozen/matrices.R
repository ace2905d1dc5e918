# Writes matrices.json: the model matrices of R's coxph and lm for many formulas on simulated data.
# Run from this folder: Rscript matrices.R
suppressMessages({library(survival); library(splines); library(jsonlite)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(3)

n <- 72
pick <- function(values) sample(rep_len(values, n))
holed <- function(values) replace(values, sample(n, 5), NA)
d <- data.frame(
  time = pick(1:40), status = pick(c(0, 1, 1)), id = pick(1:18),
  x = round(rnorm(n), 2), z = round(runif(n, 0.5, 9), 2), age = pick(20:79),
  g = pick(c("b", "a", "c")), h = pick(c("no", "yes")), k = pick(c(1, 2, 3, 10)),
  b = pick(c(TRUE, FALSE)), x.1 = pick(0:1), lambda = round(runif(n), 2), C = pick(1:5),
  class = pick(c("u", "V", "w")), `my var` = round(rnorm(n), 1), `in` = pick(1:3),
  xm = holed(round(rnorm(n), 2)), gm = holed(pick(c("p", "q", "r"))),
  entry = format(as.Date("2020-01-01") + pick(1:300)), check.names = FALSE
)
new <- d[1:4, ]
new[c("x", "z")] <- list(c(-4, 0.1, 0.7, 5), c(0.1, 2, 6, 12))

lines <- function(text) strsplit(trimws(text), "\n")[[1]]
# R encodes new rows as it did the fitted ones.
predictable <- lines(r"---(
x + z + g
g + x + h
x:z + g + x
x * g
g * x
g * h
g:h
g:h + g
g:h + h
x:g
g:x + x
h + x:g + g:h
g * h * x
x:g:h
x + x:g:h
g + h + x:g:h + x:g
g:h:x + h:g
(x + z + g)^2
(x + g + h + b)^3
(x + z + g)^2 - x:z
(x + z) * (g + h)
(x + z):(g + h)
g / x
g / h
(g + h) / x
g / (x + z)
x %in% g
g + h %in% g
x * g - x
x * g - g
x + x + z - z
g - 1
0 + g + h
x + g + 0
-1 + x:g
-1 + x + g * h
-1 + g:h
-1 + b + g
b
b * x
b:x
b:g
x.1 + lambda + C + class
`my var` + `in`
`my var`:class + log(`in`)
factor(C) * lambda
factor(k)
as.factor(k):x
factor(k) * h
factor(x.1)
factor(k, levels = c(10, 3, 2, 1))
factor(x.1, levels = 0:1, labels = c("low", "high"))
factor(k, levels = c(1, 2, 3, 10), labels = c("a", "a", "b", "c"))
factor(g, levels = c("c", "a"))
factor(k > 2)
relevel(factor(g), ref = "c")
relevel(factor(g), "b") * x
ordered(k)
factor(g, ordered = TRUE):x
C(factor(g), contr.sum)
C(factor(g), contr.helmert) * h
C(factor(g), base = 2)
interaction(g, h)
paste(g, h)
paste0(g, x.1)
toupper(class)
cut(age, c(0, 40, 60, Inf))
cut(age, breaks = c(20, 40, 60), include.lowest = TRUE)
cut(age, seq(20, 80, by = 20), right = FALSE)
cut(age, c(-Inf, 35.5, 50, Inf), labels = c("young", "mid", "old")) * x
cut(age, c(0, 40, 60, 100), labels = FALSE)
findInterval(age, c(30, 50))
ns(x, 3)
ns(x, df = 1)
ns(x, df = 4) + z
ns(z, knots = c(3, 6))
ns(z, knots = c(3, 6), Boundary.knots = c(1, 8))
ns(z, df = 3, Boundary.knots = c(1, 8))
ns(x, df = 3, intercept = TRUE)
splines::ns(x, 2) * g
g:ns(x, 2)
ns(x, 2):ns(z, 2)
ns(xm, 3)
bs(x)
bs(x, df = 5)
bs(z, degree = 1, knots = c(3, 6))
bs(z, df = 4, degree = 2, intercept = TRUE)
bs(log(z), 4):h
poly(x, 2)
poly(x, degree = 4) + z
poly(x, 3, raw = TRUE)
poly(x, 2):g:poly(z, 2)
h * poly(z, 2)
scale(x)
scale(xm) + scale(z, scale = FALSE)
scale(age, center = 50, scale = 10)
scale(z, center = FALSE)
x + I(x^2) + I(x**3)
I(-x^2) + I(2^-x) + I(2^x^2 / 1e3)
I(x * z - 1) + I(age / 10) + I((age - 50) / 10)
I(age %% 7) + I(age %/% 10) + I(-age %% 7) + I(x %/% 0.5 * 2)
I(age > 50)
(age > 50) * x
I(age >= 40 & h == "yes") + I(!b | x < 0)
I(!x > 0)
I(g != "a") + I(k == 10)
I(g %in% c("a", "c")) + I(k %in% 1:2)
I(!(gm %in% "p")) + I(xm %in% NA)
I(xm > 0 | b) + I(xm > 0 & b)
I(b * x) + I((age > 50) * (age - 50))
log(z) + sqrt(z) + exp(x)
log(z, 2) + log(age, base = 3) + log10(lambda + 1) + log1p(z) + log2(C)
abs(x) + sign(x) + floor(x) + ceiling(z) + trunc(x)
round(x) + round(z, 1) + round(age, -1)
sin(2 * pi * z) + cos(z) + plogis(x) + qnorm(z / 20)
pmin(k, 3) + pmax(x, 0, z - 8)
pmin(xm, 0, na.rm = TRUE)
factor(pmin(k, 3))
ifelse(x > 0, x, 0)
ifelse(age > 50, "old", "young")
ifelse(k == 1, "one", ifelse(k < 5, "few", "many")):x
ifelse(is.na(xm), 0, xm) + is.na(xm)
ifelse(is.na(gm), "unknown", gm)
ifelse(xm > 0, 1, NA) + x
as.numeric(b) + as.integer(z) + as.numeric(h == "yes")
as.character(k)
as.logical(x.1)
as.numeric(as.character(factor(k)))
as.numeric(as.Date(entry))
I(as.Date(entry) > as.Date("2020-02-01"))
as.numeric(difftime(as.Date(entry), as.Date("2020-01-01"), units = "weeks"))
substr(entry, 7, 7)
format(as.Date(entry), "%m")
trimws(paste0(" ", h))
factor(g, levels = rev(levels(factor(g))))
xm + gm
xm * gm + z
x + offset(log(z))
offset(x) + g + offset(0.1 * xm)
C(factor(g), sum) + C(factor(k), "contr.helmert")
C(factor(g), contr.sum(3)) + C(factor(class), contr.treatment(3))
C(factor(`in`), contr.treatment(3, base = 2))
factor(C(factor(g), contr.sum)) + relevel(C(factor(class), contr.sum), "u")
factor(g, exclude = NULL, labels = c("A", "B", "C"))
factor(gm, levels = c("q", "p"), exclude = NULL)
factor(gm, levels = c("q", "p", NA), exclude = NULL)
I(factor(b) == "TRUE") + I(paste(b, h) == "TRUE no") + I(ifelse(x > 0, b, "no") %in% "TRUE")
as.numeric(interaction(g, k > 2 & g != "a"))
as.numeric(30 + as.Date(entry, "%Y-%m-%d") - as.Date("2020/1/1"), units = "weeks")
as.numeric(pmin(as.Date(entry), "2020-06-01")) + as.numeric(as.Date(age, origin = "1960-01-01"))
)---")
# R would work these out again from the new rows.
data_dependent <- lines(r"---(
.
. - x - z
.^2
. + x:g
cut(x, 3)
cut(z, quantile(z), include.lowest = TRUE)
cut(xm, quantile(xm, c(0, 1/3, 2/3, 1), na.rm = TRUE))
cut(age * 100, 4, dig.lab = 2)
relevel(factor(k), ref = 2)
as.numeric(factor(g))
addNA(gm)
factor(gm, exclude = NULL)
I(x - mean(x)) + I(z / sd(z)) + I(age > median(age))
I(xm - mean(xm, na.rm = TRUE))
I((z - min(z)) / (max(z) - min(z))) + I(x / IQR(x))
ns(z, knots = quantile(z, c(0.25, 0.75)))
cut(C, unique(quantile(C, 0:8/8)), include.lowest = TRUE) + factor(g, levels = unique(g))
as.vector(scale(age)) + I((xm - median(xm, TRUE)) / sd(xm, TRUE))
addNA(gm, ifany = TRUE) + addNA(g, ifany = TRUE)
)---")
cox_only <- lines(r"---(
x + strata(k)
strata(k):x
x:strata(k)
x * strata(k)
strata(k) * x
strata(k) + strata(k):x + z
strata(k) / x
z + strata(k):x + strata(k) + cluster(id)
strata(k):h
h * strata(k)
strata(k) + strata(k):h
h + strata(k):h
(x + h) * strata(g)
(x + z):strata(k)
x:strata(h, g)
x * strata(h, b)
x:strata(h) + strata(g)
strata(pmin(k, 3)):x
strata(k > 2):x
x:z:strata(h)
x * z * strata(h)
ns(x, 2):strata(h)
x + strata(gm)
x + strata(gm, na.group = TRUE)
x + strata(g) + strata(h)
x + strata(cut(age, c(0, 50, 100)))
g * x + cluster(id) + offset(z)
)---")

# Two rows and a weighted sum of all rows stand for a matrix, to keep the file small.
digest <- function(x) unname(rbind(x[1:2, , drop = FALSE], sin(seq_len(nrow(x))) %*% x))
freeze <- function(right, cox, predict) {
  formula <- paste(if (cox) "Surv(time, status) ~" else "time ~", right)
  data <- if (startsWith(right, ".")) d[c("time", "status", "x", "g", "z", "h")] else d
  fit <- suppressWarnings(
    if (cox) coxph(as.formula(formula), data, x = TRUE, model = TRUE, iter.max = 0)
    else lm(as.formula(formula), data, x = TRUE)
  )
  case <- list(
    formula = formula, names = I(colnames(fit$x)), digest = digest(fit$x),
    dropped = I(as.integer(fit$na.action) - 1)
  )
  offset <- model.offset(fit$model)
  if (!is.null(offset)) case$offset <- offset
  if (!is.null(fit$strata)) case$strata <- match(fit$strata, unique(fit$strata)) - 1
  if (predict) {
    right_terms <- delete.response(terms(fit))
    rows <- rbind(new, d)  # relevel() needs its level to be there
    frame <- suppressWarnings(model.frame(right_terms, rows, na.action = na.pass))
    case$new <- unname(model.matrix(right_terms, frame)[1:4, , drop = FALSE])
  }
  case
}
cases <- c(
  lapply(c(predictable, data_dependent, cox_only), freeze, cox = TRUE, predict = FALSE),
  lapply(predictable, freeze, cox = FALSE, predict = TRUE),
  lapply(data_dependent, freeze, cox = FALSE, predict = FALSE)
)
json <- function(x) toJSON(x, auto_unbox = TRUE, digits = I(11), na = "null", dataframe = "columns")
writeLines(c(
  paste0('{"data": ', json(d), ","), paste0('"new": ', json(new), ","), '"cases": [',
  paste(sapply(cases, json), collapse = ",\n"), "]}"
), "matrices.json")
