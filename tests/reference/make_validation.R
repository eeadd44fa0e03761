# Writes validation.csv. Run it in this folder: Rscript make_validation.R
# A Cox model is fitted to the odd rows of each data set in survival_data.csv, and judged on the even ones.
suppressMessages({library(survival); library(riskRegression)})
options(digits = 15)
all <- read.csv("survival_data.csv")
rows <- list()
for (case in list(list("veteran", 100.5), list("lung", 12.5), list("lung", 6.5))) {
  data <- na.omit(all[all$name == case[[1]], c("stop", "event", "a", "b")])
  is_odd <- seq_len(nrow(data)) %% 2 == 1
  test <- data[!is_odd, ]
  fit <- coxph(Surv(stop, event) ~ a + b, data[is_odd, ], x = TRUE, eps = 1e-11)
  risk <- predictRisk(fit, test, times = case[[2]])
  score <- Score(list(risk), Surv(stop, event) ~ 1, test, times = case[[2]], null.model = FALSE, conservative = FALSE)
  pairs <- concordance(Surv(stop, event) ~ risk, test, reverse = TRUE)
  rows[[length(rows) + 1]] <- data.frame(
    name = case[[1]], time = case[[2]], measure = c("auc", "brier", "concordance"),
    estimate = c(score$AUC$score$AUC, score$Brier$score$Brier, pairs$concordance),
    std_err = c(score$AUC$score$se, score$Brier$score$se, sqrt(pairs$var)))
}
write.csv(do.call(rbind, rows), "validation.csv", row.names = FALSE)
