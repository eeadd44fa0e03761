# Writes the AICc of GLMs with a scale, on the package's wage data. Run it in this folder.
wages <- read.csv("../../macv_sm/datasets/wages.csv")
families <- list(Gamma = Gamma("log"), InverseGaussian = inverse.gaussian("log"), Gaussian = gaussian("log"))
rows <- expand.grid(candidate = c("1", "educ", "educ + tenure", "educ + tenure + numdep"), family = names(families))
rows$aicc <- mapply(function(candidate, family) {
  fit <- glm(paste("wage ~", candidate), families[[family]], wages, control = glm.control(1e-14, 200))
  k <- attr(logLik(fit), "df")
  sprintf("%.12g", AIC(fit) + 2 * k * (k + 1) / (nobs(fit) - k - 1))
}, as.character(rows$candidate), as.character(rows$family))
write.csv(rows, "aicc.csv", row.names = FALSE, quote = FALSE)
