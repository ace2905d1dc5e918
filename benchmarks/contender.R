# Run one R contender on one job, and print its time, memory and answer as JSON.
task <- jsonlite::fromJSON(commandArgs(trailingOnly = TRUE)[1])
files <- list.files(task$path, full.names = TRUE)
data <- lapply(files, function(file) readBin(file, "double", file.size(file) / 8))
data <- data.frame(setNames(data, basename(files)), check.names = FALSE)

if (task$tool == "R coxph") {
  library(survival)
  run <- function() {
    fit <- coxph(as.formula(task$formula), data)
    list(coef = unname(coef(fit)), se = unname(sqrt(diag(fit$var))))
  }
} else {
  library(glmmTMB)
  run <- function() {
    table <- summary(glmmTMB(as.formula(task$formula), data, family = compois()))$coefficients$cond
    list(coef = unname(table[, 1]), se = unname(table[, 2]))
  }
}

times <- c()
while (length(times) < 51 && (sum(times) < 3 || (length(times) < 3 && sum(times) < 20))) {
  times <- c(times, system.time(answer <- run())[["elapsed"]])
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 1024
found <- c(list(seconds = jsonlite::unbox(median(times)), mb = jsonlite::unbox(peak)), answer)
cat(jsonlite::toJSON(found, digits = NA), "\n")
