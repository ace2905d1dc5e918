# Run one R contender on one job, and print its time, memory and answer as JSON.
task <- jsonlite::fromJSON(commandArgs(trailingOnly = TRUE)[1])
package <- sub("^R ", "", task$tool)
if (!suppressMessages(require(package, character.only = TRUE))) {
  cat('"not installed"\n')
  quit()
}
files <- list.files(task$path, full.names = TRUE)
data <- lapply(files, function(file) readBin(file, "double", file.size(file) / 8))
data <- data.frame(setNames(data, basename(files)), check.names = FALSE)

# Only the first three coefficients are compared: a spline's depend on its basis.
answer <- function(coef, se) list(coef = head(unname(coef), 3), se = head(unname(se), 3))
of_fit <- function(fit) answer(coef(fit), sqrt(diag(as.matrix(vcov(fit)))))

calls <- list(
  coxph = function(formula) {
    ties <- if (is.null(task$options$ties)) "efron" else task$options$ties
    if (is.null(task$options$tt)) return(of_fit(coxph(formula, data, ties = ties)))
    of_time <- eval(parse(text = paste("function(x, t, ...)", task$options$tt)))
    of_fit(coxph(formula, data, ties = ties, tt = of_time))
  },
  coxme = function(formula) of_fit(coxme(formula, data)),
  glmmTMB = function(formula) {
    table <- summary(glmmTMB(formula, data, family = compois()))$coefficients$cond
    answer(table[, 1], table[, 2])
  },
  phreg = function(formula) {
    fit <- phreg(formula, data)
    if (grepl("cluster", task$formula)) return(of_fit(fit))
    answer(coef(fit), sqrt(abs(diag(solve(fit$hessian)))))
  },
  recreg = function(formula) {
    fit <- recreg(formula, data, cause = 1, death.code = 2, cens.code = 0)
    answer(fit$coef, fit$se.coef)
  },
  mean = function(formula) {
    episodes <- phreg(Surv(start, stop, status) ~ cluster(id), data)
    deaths <- phreg(Surv(start, stop, death) ~ cluster(id), data)
    curve <- recurrentMarginal(episodes, deaths)
    answer(tail(c(curve$mu), 1), tail(c(curve$se.mu), 1))
  }
)

times <- c()
while (length(times) < 51 && (sum(times) < 2 || (length(times) < 3 && sum(times) < 8))) {
  seconds <- system.time(found <- calls[[task$call]](as.formula(task$formula)))[["elapsed"]]
  times <- c(times, seconds)
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 1024
cost <- list(
  seconds = median(times),
  runs = length(times),
  mb = peak,
  version = as.character(packageVersion(package))
)
cat(jsonlite::toJSON(c(lapply(cost, jsonlite::unbox), found), digits = NA), "\n")
