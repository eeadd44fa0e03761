# Writes recursive forecasts of Lake Huron's level and of airline passengers, and Diebold and Mariano tests of them.
# Run it in this folder.
#
# The fixed-smoothing test is found without a cosine transform. It is the t test of the intercept when the loss
# differences are regressed on a constant and on every cosine except the slowest `count`, which are left as residuals.
library(forecast)
cosine_test <- function(d, h) {
  n <- length(d)
  r <- acf(d, lag.max = h, plot = FALSE)$acf[h + 1]
  count <- max(1, min(floor(0.4 * n^(2 / 3)), floor(n / (2 * h * max(1, 3 * r / (1 - r))))))
  fast <- cos(outer(seq_len(n) - 0.5, (count + 1):(n - 1)) * pi / n)
  fit <- lm(d ~ fast)
  c(coef(summary(fit))[1, 3], df.residual(fit), coef(summary(fit))[1, 4])
}
series <- list(huron = as.numeric(LakeHuron), passengers = as.numeric(AirPassengers))
cases <- data.frame(series = c("huron", "huron", "passengers", "passengers"), horizon = c(1, 4, 1, 12), tested = c(60, 60, 96, 96))
rows <- lapply(seq_len(nrow(cases)), function(k) {
  y <- series[[cases$series[k]]]
  h <- cases$horizon[k]
  data <- data.frame(y = y[-seq_len(h)], past = head(y, -h))
  tested <- tail(seq_len(nrow(data)), cases$tested[k])
  errors <- function(formula) sapply(tested, function(t) data$y[t] - predict(lm(formula, data[seq_len(t - h), ]), data[t, ]))
  model <- errors(y ~ past)
  benchmarks <- list(mean = errors(y ~ 1), walk = (data$y - data$past)[tested])
  found <- t(sapply(benchmarks, function(e) {
    c(mean(model^2), mean(model^2) / mean(e^2), cosine_test(model^2 - e^2, h), dm.test(model, e, h = h)$p.value)
  }))
  colnames(found) <- c("loss", "ratio", "statistic", "df", "pvalue", "pvalue_hln")
  data.frame(cases[c(k, k), ], benchmark = names(benchmarks), signif(found, 12))
})
write.csv(do.call(rbind, rows), "forecasts.csv", row.names = FALSE, quote = FALSE)
write.csv(setNames(stack(series), c("y", "series")), "forecasts_data.csv", row.names = FALSE, quote = FALSE)
