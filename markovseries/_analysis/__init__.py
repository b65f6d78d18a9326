"""What is built on several methods: reaching a tolerance, sensitivities and fits."""
