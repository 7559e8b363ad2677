# Run in this folder, after make.R: Rscript make_trend.R
library(limma)
design <- read.csv("limma_design.csv")
results <- NULL
for (name in c("unequal", "gaps")) {
  y <- as.matrix(read.csv(paste0("limma_", name, ".csv")))[, 1:78]
  design$w <- y[, 1]
  for (formula in c("group + site + w", "site + age + w", "age + w")) {
    fit <- eBayes(lmFit(t(y), model.matrix(as.formula(paste("~", formula)), design)), trend = TRUE)
    for (coef in if (startsWith(formula, "site")) 2:3 else 2) {
      table <- topTable(fit, coef = coef, number = Inf, sort.by = "none")
      results <- rbind(results, data.frame(data = name, formula = formula, mean = table$AveExpr, effect = table$logFC,
                                           se = sqrt(fit$s2.post) * fit$stdev.unscaled[, coef], t = table$t,
                                           pvalue = table$P.Value))
    }
  }
}
write.csv(results, "limma_trend.csv", row.names = FALSE)
