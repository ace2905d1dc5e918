# Writes tmerge.json. Run in this folder: Rscript tmerge.R
# The rows are other people's data, so only their totals and a checksum of them all are kept.
library(survival)

digest <- function(rows) {
  file <- tempfile()
  writeLines(do.call(paste, rows[order(rows[[1]], rows[[2]]), ]), file)
  list(rows = nrow(rows), events = sum(rows[[4]]), time = sum(rows[[3]] - rows[[2]]),
       md5 = unname(tools::md5sum(file)))
}

infections <- na.omit(data.frame(id = cgd0$id, day = unlist(cgd0[paste0("etime", 1:7)])))
cgd <- tmerge(cgd0[c("id", "treat")], cgd0, id = id, tstop = futime)
cgd <- tmerge(cgd, infections, id = id, status = event(day), earlier = cumtdc(day))

# A made-up dose that changes every 73 days, and on the day of each second infection.
doses <- unique(rbind(expand.grid(id = cgd0$id, day = 73 * 0:6),
                      na.omit(data.frame(id = cgd0$id, day = cgd0$etime2))))
doses$dose <- (doses$id + doses$day) %% 5
dosed <- tmerge(cgd, doses, id = id, dose = tdc(day, dose))

# A patient is not at risk during a course of antibiotics, nor for six days after it.
patients <- rhDNase[!duplicated(rhDNase$id), ]
courses <- rhDNase[!is.na(rhDNase$ivstart), ]
dnase <- tmerge(patients["id"], patients, id = id, tstop = as.numeric(end.dt - entry.dt))
dnase <- tmerge(dnase, courses, id = id, status = event(ivstart),
                begun = cumtdc(ivstart), over = cumtdc(ivstop + 6))
dnase <- dnase[dnase$begun == dnase$over, ]

times <- c("id", "tstart", "tstop", "status")
jsonlite::write_json(
  list(survival = format(packageVersion("survival")),
       cgd0 = digest(cgd[c(times, "earlier")]),
       cgd0_dosed = digest(dosed[c(times, "earlier", "dose")]),
       rhDNase = digest(dnase[c(times, "begun")])),
  "tmerge.json", auto_unbox = TRUE, pretty = TRUE)
