# Writes survival_data.csv and survival.csv. Run it in this folder: Rscript make_survival.R
library(survival)
options(digits = 15)
table_of <- function(name, id, start, stop, event, a, b, stratum = 1, w = 1) {
  na.omit(data.frame(name, id, start, stop, event, a, b, stratum, w))
}
samples <- list(
  with(veteran, table_of("veteran", seq_along(time), 0, time, status, karno, trt, as.integer(celltype))),
  with(lung, table_of("lung", seq_along(time), 0, ceiling(time / 30), status - 1, age, ph.ecog, sex, 0.5 + seq_along(time) %% 4 / 3)),
  with(heart, table_of("heart", id, start, stop, event, round(age, 3), as.integer(transplant == 1), surgery)),
  with(mgus, table_of("mgus", id, age, round(age + futime / 365.25, 1) + 0.05, death, as.integer(sex == "male"), hgb)),
  with(kidney, table_of("kidney", id, 0, time, status, age, sex))
)
write.csv(do.call(rbind, samples), "survival_data.csv", row.names = FALSE)

found <- list()
keep <- function(name, model, part, values) found[[length(found) + 1]] <<- data.frame(name, model, part, value = unname(values))
for (data in samples) {
  name <- data$name[1]
  terms <- if (length(unique(data$stratum)) > 1) . ~ a + b + strata(stratum) else . ~ a + b
  times <- quantile(data$stop[data$event == 1], c(0.2, 0.5), type = 1)
  keep(name, "all", "times", times)
  for (ties in c("efron", "breslow")) {
    fit <- coxph(update(Surv(start, stop, event) ~ 1, terms), data, weights = w, cluster = id, ties = ties,
                 control = coxph.control(eps = 1e-12, toler.chol = 1e-13))
    curves <- sapply(1:3, function(row) summary(survfit(fit, data[row, ]), times = times)$surv)
    keep(name, ties, "coef", coef(fit))
    keep(name, ties, "error", sqrt(diag(vcov(fit))))
    keep(name, ties, "survival", c(curves))
    keep(name, ties, "martingale", residuals(fit)[1:5])
    keep(name, ties, "mean", summary(survfit(fit, data[1, ]), rmean = times[2])$table[["rmean"]])
  }
  if (all(data$start == 0)) for (model in c("weibull", "lognormal", "loglogistic")) {
    fit <- survreg(update(Surv(stop, event) ~ 1, terms), data, weights = w, cluster = id, dist = model,
                   control = survreg.control(rel.tolerance = 1e-13))
    keep(name, model, "coef", c(coef(fit), log(fit$scale)))
    keep(name, model, "error", sqrt(diag(vcov(fit))))
    scales <- fit$scale[match(data$stratum[1:3], sort(unique(data$stratum)))]
    keep(name, model, "survival", 1 - psurvreg(rep(times, 3), rep(fit$linear.predictors[1:3], each = 2), rep(scales, each = 2), model))
  }
}
write.csv(do.call(rbind, found), "survival.csv", row.names = FALSE)
