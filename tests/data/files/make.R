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
