# Writes the R files in this folder, from made-up values. Run here: Rscript make.R
staff <- data.frame(
  id = c("007", "012", "100", "205"),
  visits = c(1L, NA, 3L, 4L),
  bmi = c(22.5, NA, 27.25, 31),
  smoker = c(TRUE, NA, FALSE, TRUE),
  name = c("Pe\u00f1a", NA, "Lee", "Roy"),
  grade = factor(c("low", "high", NA, "low"), c("low", "high")),
  hired = as.Date(c("2020-01-31", NA, "9999-12-31", "1950-01-01")),
  seen = as.POSIXct(c("2020-01-31", NA, "2020-07-01", "2020-01-01"), tz = "Europe/Madrid"),
  away = as.difftime(c(1, 2, NA, 4), units = "weeks"))
staff$y <- survival::Surv(c(5, 6, 7, 8), c(1, 0, 1, 0))
leaves <- data.frame(id = "007", onset = as.Date("2021-03-04"))
double <- function(x) 2 * x
saveRDS(staff, "staff.rds")
saveRDS(structure(staff, class = c("tbl_df", "tbl", "data.frame")), "tibble.rds",
        version = 2, compress = "xz")
odd <- data.frame(id = 1:3)
odd$m <- matrix(c(1L, NA, 3L, 4L, 5L, NA), 3)
odd$seen <- strptime(c("2020-01-31 10:30:05", NA, "1959-12-04 00:00:00"), "%F %T", "Asia/Tokyo")
odd$score <- structure(c(7, 99, -1), na_values = 99, na_range = c(-9, -1),
                       class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
saveRDS(odd, "odd.rds")
saveRDS(1:3, "vector.rds")
save(double, staff, file = "one.RData")
save(staff, leaves, file = "two.RData", compress = "bzip2")

# Text that R has not marked with its encoding, as read.csv() leaves it.
unmarked <- function(...) rawToChar(as.raw(c(...)))
utf8 <- unmarked(0x56, 0x61, 0x72, 0xc3, 0xb3, 0x6e)
saveRDS(setNames(data.frame(1:2, factor(c(utf8, "Mujer"), c(utf8, "Mujer"))), c("id", utf8)),
        "unmarked.rds", version = 2)
saveRDS(data.frame(id = 1:2, sex = c(unmarked(0x56, 0x61, 0x72, 0xf3, 0x6e), "Mujer")),
        "western.rds", version = 2)
zones <- c("GMT+1", "UTC-3", "UTC+05:30", "Etc/GMT+5", "CET-1CEST,M3.5.0,M10.5.0/3", "<+03>-3",
           "Europe/Madrid", "CEST")
moments <- lapply(zones, function(zone) as.POSIXct(c("2020-01-01 10:00", "2050-07-01 10:00"), zone))
saveRDS(data.frame(setNames(moments, zones), check.names = FALSE), "zones.rds")
made <- data.frame(code = as.character(c(1.5, NA, 3L)), sorted = sort(c(3, 1, 2)), down = 3:1,
                   last = structure(c(18262, Inf, NA), class = "Date"))
made$inner <- data.frame(a = 4:6)
made$chemo <- structure(c(0, 1, 0), labels = c("No chemo" = 0, Chemo = 1),
                        class = c("haven_labelled", "vctrs_vctr", "double"))
attr(made, "made_by") <- as.function(alist(x = , 2 * x), globalenv())
saveRDS(list(made = made, formula = y ~ x), "made.rds")
saveRDS(data.frame(id = 1:2, bytes = as.raw(1:2)), "raw.rds")
